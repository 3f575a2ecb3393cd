// What a balancer needs of the machine, apart from its network.
import { existsSync } from 'node:fs';
import { basename, join } from 'node:path';
import { quote } from '../../lab/host.ts';
import { loadDpdkAddon } from '../../platform/dpdk/addon.ts';
import { freeHugeMegabytes, hugePageRemedy } from '../../platform/dpdk/huge-pages.ts';
import { listFolder, readText } from '../../platform/dpdk/sysfs.ts';
import { messageOf } from '../../platform/errors.ts';
import { hasCapability } from '../../platform/linux/privileges.ts';
import { compileSystemAddon } from '../../platform/linux/system.ts';
import { type Finding, failure, ok, warning } from './finding.ts';

export const GRANT = 'Run it as root, or through the systemd unit';

/** Does what `maglev build` does, since nothing less shows that it would work. */
export function checkBuild(): Finding {
  try {
    compileSystemAddon();
    loadDpdkAddon();
    return ok('build', 'the native code compiles against DPDK');
  } catch (error) {
    const [, problem, command] = /^(.*)\. Install it \(.*: sudo (.*)\)\.$/.exec(messageOf(error)) ?? [];
    if (command) return failure('build', problem, 'Install it; on Debian or Ubuntu', command);
    return failure('build', messageOf(error), 'Mend that, and try it with "maglev build"');
  }
}

/** The kernel counts these rights only outside user namespaces. */
export function mayLoadXdp(): boolean {
  const isNested = !/^\s*0\s+0\s+4294967295$/m.test(readText('/proc/self/uid_map') || '0 0 4294967295');
  const mayLoad =
    hasCapability('CAP_SYS_ADMIN') || (hasCapability('CAP_BPF') && hasCapability('CAP_PERFMON'));
  return !isNested && mayLoad && hasCapability('CAP_NET_ADMIN');
}

/** For a port without a NIC, which is only slower when it has none. */
export function checkHugePages(megabytes: number, sysfs = '/sys'): Finding {
  const free = freeHugeMegabytes(undefined, sysfs);
  if (free >= megabytes)
    return ok('huge-pages', `${free} MB are free, and the packet pool takes ${megabytes}`);
  const { advice, commands = [] } = hugePageRemedy(megabytes, undefined, sysfs);
  const message = `${free} MB are free, so the packet pool of ${megabytes} MB goes in ordinary memory, which is slower`;
  return warning('huge-pages', message, advice, ...commands);
}

/** systemd-networkd removes routing rules that it did not make, whenever it sets a link up. */
export function checkNetworkd(root = '/'): Finding[] {
  if (!existsSync(join(root, 'run/systemd/netif/state'))) return [];
  const dropIns = ['usr/lib', 'run', 'etc'].flatMap((top) => {
    const folder = join(root, top, 'systemd/networkd.conf.d');
    return listFolder(folder).flatMap((file) => (file.endsWith('.conf') ? join(folder, file) : []));
  });
  dropIns.sort((a, b) => basename(a).localeCompare(basename(b)));
  const text = [join(root, 'etc/systemd/networkd.conf'), ...dropIns].map(readText).join('\n');
  const isOff = (key: string): boolean =>
    /^(no|false|off|0)$/i.test(
      [...text.matchAll(new RegExp(`^\\s*${key}\\s*=\\s*(\\w+)`, 'gm'))].at(-1)?.[1] ?? '',
    );
  if (isOff('ManageForeignRoutingPolicyRules'))
    return [ok('networkd', 'systemd-networkd leaves our routing rules alone')];
  const folder = join(root, 'etc/systemd/networkd.conf.d');
  return [
    warning(
      'networkd',
      "systemd-networkd will remove the balancer's routing rules",
      'Tell it not to, and then restart it',
      `mkdir -p ${quote(folder)}`,
      `printf '[Network]\\nManageForeignRoutingPolicyRules=no\\n' > ${quote(join(folder, 'maglev.conf'))}`,
    ),
  ];
}

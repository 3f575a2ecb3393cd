// What a balancer needs of the machine, apart from its network.
import { accessSync, constants, existsSync, readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { basename, join } from 'node:path';
import { messageOf, UserError } from '../core/errors.ts';
import { compileDpdkAddon } from '../dpdk/addon.ts';
import { checkNic, freeHugeMegabytes, hugePageFolder, type Nic } from '../dpdk/pci.ts';
import { quote } from '../lab/host.ts';
import { compileSystemAddon } from '../linux/system.ts';
import { type Finding, failure, ok, warning } from './finding.ts';

const CAPABILITIES = {
  CAP_NET_ADMIN: 12n,
  CAP_NET_RAW: 13n,
  CAP_SYS_ADMIN: 21n,
  CAP_PERFMON: 38n,
  CAP_BPF: 39n,
};
export type Capability = keyof typeof CAPABILITIES;

function read(path: string): string {
  return existsSync(path) ? readFileSync(path, 'utf8') : '';
}

function list(folder: string): string[] {
  return existsSync(folder) ? readdirSync(folder).sort() : [];
}

export function hasCapability(name: Capability): boolean {
  const [, mask] = /^CapEff:\s*(\w+)/m.exec(read('/proc/self/status')) ?? ['', '0'];
  return ((BigInt(`0x${mask}`) >> CAPABILITIES[name]) & 1n) === 1n;
}

/** Does what `maglev build` does, since nothing less shows that it would work. */
export function checkBuild(): Finding {
  try {
    compileSystemAddon();
    compileDpdkAddon();
    return ok('build', 'the native code compiles against DPDK');
  } catch (error) {
    const [, problem, command] = /^(.*)\. Install it \(.*: sudo (.*)\)\.$/.exec(messageOf(error)) ?? [];
    if (command) return failure('build', problem, 'Install it; on Debian or Ubuntu', command);
    return failure('build', messageOf(error), 'Mend that, and try it with "maglev build"');
  }
}

/** The kernel counts these rights only outside user namespaces. */
export function mayLoadXdp(): boolean {
  const isNested = !/^\s*0\s+0\s+4294967295$/m.test(read('/proc/self/uid_map') || '0 0 4294967295');
  const mayLoad =
    hasCapability('CAP_SYS_ADMIN') || (hasCapability('CAP_BPF') && hasCapability('CAP_PERFMON'));
  return !isNested && mayLoad && hasCapability('CAP_NET_ADMIN');
}

/** A NIC must have them, on its own NUMA node. Other ports are only slower without. */
export function checkHugePages(megabytes: number, nic?: Nic, sysfs = '/sys'): Finding {
  const free = freeHugeMegabytes(nic?.node, sysfs);
  const state = `${free} MB are free${nic?.node === undefined ? '' : ` on NUMA node ${nic.node}`}`;
  if (free >= megabytes) return ok('huge-pages', `${state}, and the packet pool takes ${megabytes}`);
  const problem = nic ? failure : warning;
  const message = nic
    ? `${state}, and the NIC ${nic.address} needs ${megabytes}`
    : `${state}, so the packet pool of ${megabytes} MB goes in ordinary memory, which is slower`;
  const file = join(hugePageFolder(nic?.node, sysfs), 'hugepages-2048kB/nr_hugepages');
  if (!existsSync(file)) return problem('huge-pages', message, 'Reserve some with hugepages= at boot');
  const reserved = Number(read(file));
  const advice =
    2 * reserved >= megabytes ? 'Unless this balancer is what holds them, add more' : 'Reserve some';
  return problem(
    'huge-pages',
    message,
    advice,
    `echo ${reserved + Math.ceil((megabytes - free) / 2)} > ${quote(file)}`,
  );
}

function checkGroup(address: string, sysfs: string): Finding[] {
  const link = `${sysfs}/bus/pci/devices/${address}/iommu_group`;
  const file = existsSync(link) && `/dev/vfio/${basename(readlinkSync(link))}`;
  try {
    if (file && existsSync(file)) accessSync(file, constants.R_OK | constants.W_OK);
    return [];
  } catch {
    const message = `this user may not open ${file}, through which DPDK reaches ${address}`;
    return [
      failure('privileges', message, 'Run it as root, or give that file to this user with a udev rule'),
    ];
  }
}

/** Makes the checks that `maglev run` makes of a NIC. */
export function checkPci(
  address: string,
  megabytes: number,
  cpus: readonly number[],
  sysfs = '/sys',
): Finding[] {
  let nic: Nic;
  try {
    nic = checkNic(address, 0, cpus, sysfs);
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    const [, problem, advice = 'Check port.pci', command] =
      /^(.*?)(?:\. (.*?)(?:: (.*))?)?$/s.exec(error.message) ?? [];
    return [failure('driver', problem, advice, ...(command ? [command] : []))];
  }
  const far = `the NIC ${address} is on NUMA node ${nic.node}, which lacks CPU ${nic.farCpus.join(', ')}`;
  return [
    ok('driver', `${address} is bound to a driver that DPDK can use`),
    ...checkGroup(address, sysfs),
    checkHugePages(megabytes, nic, sysfs),
    ...(nic.farCpus.length > 0 ? [warning('cpus', far, "List that node's CPUs in cpus")] : []),
  ];
}

/** systemd-networkd removes routing rules that it did not make, whenever it sets a link up. */
export function checkNetworkd(root = '/'): Finding[] {
  if (!existsSync(join(root, 'run/systemd/netif/state'))) return [];
  const dropIns = ['usr/lib', 'run', 'etc'].flatMap((top) => {
    const folder = join(root, top, 'systemd/networkd.conf.d');
    return list(folder).flatMap((file) => (file.endsWith('.conf') ? join(folder, file) : []));
  });
  dropIns.sort((a, b) => basename(a).localeCompare(basename(b)));
  const text = [join(root, 'etc/systemd/networkd.conf'), ...dropIns].map(read).join('\n');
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

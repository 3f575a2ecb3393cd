// What a balancer needs of the machine, apart from its network. `root` is where /sys and /etc are.
import { existsSync, readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { basename, join } from 'node:path';
import { messageOf } from '../core/errors.ts';
import { compileDpdkAddon } from '../dpdk/addon.ts';
import { quote } from '../lab/host.ts';
import { compileSystemAddon } from '../linux/system.ts';
import { type Finding, failure, ok, warning } from './finding.ts';

const CAPABILITIES = { CAP_NET_ADMIN: 12n, CAP_NET_RAW: 13n, CAP_BPF: 39n };
export type Capability = keyof typeof CAPABILITIES;

/** DPDK drives these cards through their kernel driver. */
const SHARED_DRIVERS = ['mlx4_core', 'mlx5_core', 'mana'];
const DPDK_DRIVERS = ['vfio-pci', 'uio_pci_generic', 'igb_uio'];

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

export function checkHugePages(megabytes: number, root = '/'): Finding {
  const folder = join(root, 'sys/kernel/mm/hugepages');
  const count = (size: string, file: string): number => Number(read(join(folder, size, file)));
  const sum = (file: string): number =>
    list(folder).reduce((total, size) => total + (count(size, file) * Number(/\d+/.exec(size))) / 1024, 0);
  const free = sum('free_hugepages');
  if (free >= megabytes)
    return ok('huge-pages', `${free} MB are free, and the packet pool takes ${megabytes}`);
  const message = `${free} MB are free, so the packet pool of ${megabytes} MB goes in ordinary memory, which is slower`;
  const small = 'hugepages-2048kB';
  if (!list(folder).includes(small))
    return warning('huge-pages', message, 'Reserve some with hugepages= at boot');
  const pages = count(small, 'nr_hugepages') + Math.ceil((megabytes - free) / 2);
  const advice =
    sum('nr_hugepages') >= megabytes ? 'Unless this balancer is what holds them, add more' : 'Reserve some';
  return warning(
    'huge-pages',
    message,
    advice,
    `echo ${pages} > ${quote(join(folder, small, 'nr_hugepages'))}`,
  );
}

export function checkBinding(address: string, root = '/'): Finding {
  const bus = join(root, 'sys/bus/pci');
  const device = join(bus, 'devices', address);
  if (!existsSync(device)) {
    const cards = list(join(bus, 'devices')).filter((each) =>
      read(join(bus, 'devices', each, 'class')).startsWith('0x02'),
    );
    const advice =
      cards.length > 0 ? `Set port.pci to one of ${cards.join(', ')}` : 'Use port: { interface }';
    return failure('driver', `there is no PCI device ${address}`, advice);
  }
  const link = join(device, 'driver');
  const driver = existsSync(link) ? basename(readlinkSync(link)) : undefined;
  if (driver && [...DPDK_DRIVERS, ...SHARED_DRIVERS].includes(driver))
    return ok('driver', `${address} is bound to ${driver}`);
  const message = `${address} is bound to ${driver ?? 'no driver'}, and DPDK needs vfio-pci`;
  if (!existsSync(join(device, 'iommu_group'))) {
    const advice =
      'That needs an IOMMU: turn it on in the firmware and boot with intel_iommu=on, or use port: { interface }';
    return failure('driver', message, advice);
  }
  const [name] = list(join(device, 'net'));
  return failure(
    'driver',
    message,
    name ? `Bind it. The host loses ${name}, so do not log in through that` : 'Bind it',
    'modprobe vfio-pci',
    `echo vfio-pci > ${quote(join(device, 'driver_override'))}`,
    ...(driver ? [`echo ${quote(address)} > ${quote(join(link, 'unbind'))}`] : []),
    `echo ${quote(address)} > ${quote(join(bus, 'drivers_probe'))}`,
  );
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

// What sysfs says of a NIC, so that an error can name the step that was missed. Nothing here changes a device.
import { existsSync, readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { basename } from 'node:path';
import { UserError } from '../core/errors.ts';

const USER_SPACE_DRIVERS = ['vfio-pci', 'igb_uio', 'uio_pci_generic'];
/** These share a NIC with DPDK, and stay bound. */
const SHARING_DRIVERS = ['mlx4_core', 'mlx5_core'];
const NETWORK_CLASS = '0x02';
const HUGE_PAGE_MEGABYTES = 2;

export interface Nic {
  readonly address: string;
  /** Unset on a machine without NUMA. */
  readonly node: number | undefined;
  /** Those of the given CPUs that are on another node. */
  readonly farCpus: readonly number[];
}

function read(path: string): string {
  return existsSync(path) ? readFileSync(path, 'utf8').trim() : '';
}

export function hugePageFolder(node: number | undefined, sysfs: string): string {
  return node === undefined
    ? `${sysfs}/kernel/mm/hugepages`
    : `${sysfs}/devices/system/node/node${node}/hugepages`;
}

/** On one NUMA node, or on all. */
export function freeHugeMegabytes(node?: number, sysfs = '/sys'): number {
  const folder = hugePageFolder(node, sysfs);
  try {
    return readdirSync(folder).reduce(
      (sum, size) =>
        sum + (Number(read(`${folder}/${size}/free_hugepages`)) * Number(/\d+/.exec(size)?.[0])) / 1024,
      0,
    );
  } catch {
    return 0;
  }
}

function checkDriver(address: string, device: string, sysfs: string): void {
  const driver = existsSync(`${device}/driver`) ? basename(readlinkSync(`${device}/driver`)) : undefined;
  if (driver !== undefined && [...USER_SPACE_DRIVERS, ...SHARING_DRIVERS].includes(driver)) return;
  const bind = `modprobe vfio-pci && dpdk-devbind.py --bind=vfio-pci ${address}`;
  const state = `The NIC ${address} is bound to ${driver ?? 'no driver'}, so DPDK cannot open it`;
  const isUnsafe = read(`${sysfs}/module/vfio/parameters/enable_unsafe_noiommu_mode`) === 'Y';
  if (existsSync(`${device}/iommu_group`) || isUnsafe) {
    throw new UserError(`${state}. To take it from the kernel, run: ${bind}`);
  }
  throw new UserError(
    `${state}, and it has no IOMMU, which vfio-pci needs. Turn on VT-d or AMD-Vi and boot with intel_iommu=on or amd_iommu=on, or in a virtual machine load vfio with enable_unsafe_noiommu_mode=1. Then run: ${bind}`,
  );
}

/** Throws unless DPDK could take the NIC, with so much memory beside it. */
export function checkNic(address: string, megabytes: number, cpus: readonly number[], sysfs = '/sys'): Nic {
  const device = `${sysfs}/bus/pci/devices/${address}`;
  if (!existsSync(device)) {
    throw new UserError(`There is no PCI device at ${address}. List the NICs with: dpdk-devbind.py --status`);
  }
  if (!read(`${device}/class`).startsWith(NETWORK_CLASS)) {
    throw new UserError(
      `The PCI device ${address} is not a NIC. List the NICs with: dpdk-devbind.py --status`,
    );
  }
  checkDriver(address, device, sysfs);

  const written = Number.parseInt(read(`${device}/numa_node`), 10);
  const node = written >= 0 ? written : undefined;
  const free = freeHugeMegabytes(node, sysfs);
  if (free < megabytes) {
    const where = node === undefined ? '' : ` on NUMA node ${node}`;
    const pages = Math.ceil((megabytes - free) / HUGE_PAGE_MEGABYTES);
    throw new UserError(
      `The NIC ${address} needs ${megabytes} MB of huge pages${where}, and ${free} MB are free. Add ${pages} to the number in ${hugePageFolder(node, sysfs)}/hugepages-2048kB/nr_hugepages`,
    );
  }
  const isFar = (cpu: number): boolean =>
    node !== undefined && !existsSync(`${sysfs}/devices/system/node/node${node}/cpu${cpu}`);
  return { address, node, farCpus: cpus.filter(isFar) };
}

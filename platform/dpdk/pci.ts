// What sysfs says of a NIC, so that an error can name the step that was missed. Nothing here changes a device.
import { closeSync, existsSync, openSync } from 'node:fs';
import { hasCapability, lockableMegabytes } from '../linux/privileges.ts';
import { codeOf } from '../linux/system.ts';
import { freeHugeMegabytes, hugePageRemedy } from './huge-pages.ts';
import type { Obstacle } from './obstacle.ts';
import { linkedName, listFolder, readText } from './sysfs.ts';

const VFIO = 'vfio-pci';
const UIO_DRIVERS = ['uio_pci_generic', 'igb_uio'];
/** These share a NIC with DPDK, and stay bound. */
const SHARING_DRIVERS = ['mlx4_core', 'mlx5_core'];
/** VFIO takes an IOMMU group only if its other devices have one of these drivers, or none. */
const HARMLESS_DRIVERS = [VFIO, 'pci-stub', 'pcieport'];
const NETWORK_CLASS = '0x02';
const BRIDGE_CLASS = '0x0604';
const VIRTIO_VENDOR = '0x1af4';
/** What a port wants free beyond its pool. DPDK takes, and so locks, little of it. */
export const SPARE_MEGABYTES = 64;

export interface Nic {
  readonly address: string;
  /** Unset on a machine without NUMA. */
  readonly node: number | undefined;
  /** Those of the given CPUs that are on another node. */
  readonly farCpus: readonly number[];
  /** The kernel goes on using it beside DPDK. */
  readonly isShared: boolean;
  /** The width of the addresses that its IOMMU takes, if that is known and matters. */
  readonly addressBits: number | undefined;
  /** Why DPDK could not take it now. */
  readonly obstacles: readonly Obstacle[];
}

/** A device's folder in sysfs. */
class PciDevice {
  readonly path: string;
  readonly driver: string | undefined;
  readonly group: string | undefined;

  constructor(
    readonly address: string,
    readonly sysfs: string,
  ) {
    this.path = `${sysfs}/bus/pci/devices/${address}`;
    this.driver = linkedName(`${this.path}/driver`);
    this.group = linkedName(`${this.path}/iommu_group`);
  }

  read(file: string): string {
    return readText(`${this.path}/${file}`);
  }

  /** Its address, with the name of its Linux interface if it has one. */
  toString(): string {
    const folders = ['.', ...listFolder(this.path).filter((name) => name.startsWith('virtio'))];
    const names = folders.flatMap((folder) => listFolder(`${this.path}/${folder}/net`));
    return names.length > 0 ? `${this.address} (${names.join(', ')})` : this.address;
  }

  /** They need no tool of DPDK's, which the library's package does not bring. */
  commandsToBind(driver: string): string[] {
    return [
      `modprobe ${driver}`,
      `echo ${driver} > ${this.path}/driver_override`,
      ...(this.driver ? [`echo ${this.address} > ${this.path}/driver/unbind`] : []),
      `echo ${this.address} > ${this.sysfs}/bus/pci/drivers_probe`,
    ];
  }
}

function absence({ address, path, sysfs }: PciDevice): Obstacle {
  const nics = listFolder(`${sysfs}/bus/pci/devices`)
    .map((other) => new PciDevice(other, sysfs))
    .filter((other) => other.read('class').startsWith(NETWORK_CLASS));
  return {
    check: 'driver',
    problem: existsSync(path)
      ? `The PCI device ${address} is not a NIC`
      : `There is no PCI device at ${address}`,
    advice:
      nics.length > 0 ? `Use one of ${nics.join(', ')}` : 'This machine has no PCI NIC, so name an interface',
  };
}

function binding(device: PciDevice): Obstacle {
  const problem = `the NIC ${device} is bound to ${device.driver ?? 'no driver'}, so DPDK cannot open it`;
  const isUnsafe = readText(`${device.sysfs}/module/vfio/parameters/enable_unsafe_noiommu_mode`) === 'Y';
  const advice = 'If the host can do without it, take it from the kernel';
  if (device.group || isUnsafe)
    return { check: 'driver', problem, advice, commands: device.commandsToBind(VFIO) };
  return {
    check: 'driver',
    problem: `${problem}, and it has no IOMMU, which vfio-pci needs`,
    advice:
      'Turn on VT-d or AMD-Vi and boot with intel_iommu=on. Or, if the balancer can run as root and the host can do without the NIC, use uio',
    commands: device.commandsToBind(UIO_DRIVERS[0]),
  };
}

function inUse({ address }: PciDevice): Obstacle {
  return {
    check: 'in-use',
    problem: `another process has the NIC ${address}`,
    advice: 'Stop that one before you start another balancer on it',
  };
}

function* vfioAccess(device: PciDevice, megabytes: number): Generator<Obstacle> {
  const { address, group } = device;
  const user = process.geteuid?.();
  const file = [`/dev/vfio/${group}`, `/dev/vfio/noiommu-${group}`].find((path) => existsSync(path));
  try {
    if (file) closeSync(openSync(file, 'r+'));
  } catch (error) {
    yield codeOf(error) === 'EBUSY'
      ? inUse(device)
      : {
          check: 'privileges',
          problem: `this user may not open ${file}, through which DPDK reaches ${address}`,
          advice: 'Run it as root, or give that file to this user',
          commands: [`chown ${user} ${file}`],
        };
  }
  const lockable = lockableMegabytes();
  if (lockable >= megabytes - SPARE_MEGABYTES) return;
  yield {
    check: 'privileges',
    problem: `vfio-pci locks up to ${megabytes} MB of memory, and this user may lock ${lockable}`,
    advice: 'Use the systemd unit, or raise the limit and log in again',
    commands: [`echo '${user}:${user} - memlock unlimited' >> /etc/security/limits.d/maglev.conf`],
  };
}

function* groupMates(device: PciDevice): Generator<Obstacle> {
  const mates = listFolder(`${device.path}/iommu_group/devices`)
    .filter((address) => address !== device.address)
    .map((address) => new PciDevice(address, device.sysfs))
    .filter(({ driver }) => driver && !HARMLESS_DRIVERS.includes(driver))
    .filter((mate) => !mate.read('class').startsWith(BRIDGE_CLASS));
  if (mates.length === 0) return;
  yield {
    check: 'driver',
    problem: `the NIC ${device.address} shares its IOMMU group with ${mates.join(', ')}, and vfio-pci takes only a whole group`,
    advice:
      'Move the NIC to another slot. Or, if the host can do without them, take those from the kernel too',
    commands: mates.flatMap((mate) => mate.commandsToBind(VFIO)),
  };
}

/** Unlike VFIO, uio lets a second process open a device and wreck the first one's queues. */
function isOpenElsewhere(uio: string): boolean {
  return listFolder('/proc')
    .filter((name) => /^\d+$/.test(name))
    .some((pid) => listFolder(`/proc/${pid}/fd`).some((fd) => linkedName(`/proc/${pid}/fd/${fd}`) === uio));
}

function mayWrite(path: string): boolean {
  try {
    closeSync(openSync(path, 'r+'));
    return true;
  } catch (error) {
    return codeOf(error) === 'ENOENT';
  }
}

function* uioAccess(device: PciDevice): Generator<Obstacle> {
  const { address, driver } = device;
  // A virtio NIC goes round the IOMMU, unless its host says otherwise.
  if (device.read('iommu_group/type').startsWith('DMA') && device.read('vendor') !== VIRTIO_VENDOR) {
    yield {
      check: 'driver',
      problem: `the IOMMU would block the NIC ${address} from memory, since ${driver} does not program it`,
      advice: 'Use vfio-pci',
      commands: device.commandsToBind(VFIO),
    };
    return;
  }
  // DPDK must learn physical addresses, and map the device's registers through sysfs.
  if (!hasCapability('CAP_SYS_ADMIN') || !mayWrite(`${device.path}/config`)) {
    yield {
      check: 'privileges',
      problem: `the NIC ${address} is bound to ${driver}, which only root with CAP_SYS_ADMIN can use`,
      advice: "Run it as root. Under systemd, add the package's deploy/systemd/uio.conf to the unit",
    };
  }
  if (listFolder(`${device.path}/uio`).some(isOpenElsewhere)) yield inUse(device);
}

function* obstaclesOf(device: PciDevice, megabytes: number, node: number | undefined): Generator<Obstacle> {
  const { address, driver = '', sysfs } = device;
  if (!device.read('class').startsWith(NETWORK_CLASS)) return yield absence(device);
  if (UIO_DRIVERS.includes(driver)) yield* uioAccess(device);
  else if (!SHARING_DRIVERS.includes(driver)) {
    yield* driver === VFIO ? vfioAccess(device, megabytes) : [binding(device)];
    yield* groupMates(device);
  }
  const free = freeHugeMegabytes(node, sysfs);
  if (free >= megabytes) return;
  const where = node === undefined ? '' : ` on NUMA node ${node}`;
  yield {
    check: 'huge-pages',
    problem: `the NIC ${address} needs ${megabytes} MB of huge pages${where}, and ${free} MB are free`,
    ...hugePageRemedy(megabytes, node, sysfs),
  };
}

/** The capability register of Intel's IOMMU has the width, less one, in bits 16 to 21. */
function addressBitsOf(device: PciDevice): number | undefined {
  const register = device.read('iommu/intel-iommu/cap');
  if (device.driver !== VFIO || !/^[\da-f]+$/.test(register)) return undefined;
  return Number((BigInt(`0x${register}`) >> 16n) & 0x3fn) + 1;
}

/** Looks at whether DPDK could take the NIC, with so much memory beside it. */
export function examineNic(address: string, megabytes: number, cpus: readonly number[], sysfs = '/sys'): Nic {
  const device = new PciDevice(address, sysfs);
  const written = Number.parseInt(device.read('numa_node'), 10);
  const node = written >= 0 ? written : undefined;
  const isFar = (cpu: number): boolean =>
    node !== undefined && !existsSync(`${sysfs}/devices/system/node/node${node}/cpu${cpu}`);
  return {
    address,
    node,
    farCpus: cpus.filter(isFar),
    isShared: SHARING_DRIVERS.includes(device.driver ?? ''),
    addressBits: addressBitsOf(device),
    obstacles: [...obstaclesOf(device, megabytes, node)],
  };
}

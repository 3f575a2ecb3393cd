import { messageOf } from '../errors.ts';
import { codeOf } from '../linux/system.ts';
import { type DpdkAddon, Driver } from './addon.ts';
import { type Placement, placeMemory } from './address-space.ts';
import { type DeviceTuning, isPciAddress } from './device-settings.ts';
import { ealArguments, givesArgument } from './eal-arguments.ts';
import { BATCH_CAPACITY, HOLD_CAPACITY, RING_CAPACITY } from './exchange.ts';
import { freeHugeMegabytes } from './huge-pages.ts';
import { type Obstacle, ObstacleError } from './obstacle.ts';
import { examineNic, type Nic, SPARE_MEGABYTES } from './pci.ts';
import { listFolder } from './sysfs.ts';
import { fitOrdinaryMemory, fitVdev, isZeroCopyAnywhere, spellBond } from './vdevs.ts';

const MEGABYTE = 2 ** 20;
/** platform/dpdk/addon.c has the same number. */
const DEFAULT_RING = 1024;
/** Enough for a thread's rings, cache, batch and held packets at once. */
const BUFFERS_PER_THREAD = 2 * RING_CAPACITY + 768 + BATCH_CAPACITY + HOLD_CAPACITY;
/** Offsets into the pool must fit 31 bits. */
const LARGEST_POOL = 1536 * MEGABYTE;
/** DPDK's own headers and headroom, rounded up. */
const BUFFER_OVERHEAD = 512;
/** Ethernet with two tags, and the check sequence, for which a NIC wants room. */
const LINK_HEADERS = 26;
/** virtio also wants room for its own header, at its longest. */
const VIRTIO_HEADER = 20;
const ETHERNET_MTU = 1500;

export interface PortRequest extends DeviceTuning {
  readonly driver: Driver;
  /** A Linux interface, or DPDK devices of which the last is the port. */
  readonly devices: readonly string[];
  readonly queues: number;
  readonly mtu: number;
  /** The ids of the port's tags, the outer first. */
  readonly vlan?: readonly number[];
  /** One for each packet thread. */
  readonly cpus: readonly number[];
}

function adviceOn(
  step: string,
  { driver, devices, ealArgs, deviceArgs, rxRing, txRing }: PortRequest,
): string {
  if (step.startsWith('start DPDK') && ealArgs) return 'Check port.ealArgs';
  if (step.startsWith('set up the queues') && (rxRing || txRing))
    return 'Check that the driver takes the sizes in port.rxRing and port.txRing. Most want a power of two';
  if (step.startsWith('join the VLAN')) return "Have the NIC's host allow that VLAN, or remove port.vlan";
  if (driver !== Driver.device) return 'Check that the machine has memory to spare';
  if (deviceArgs) return "Check port.deviceArgs against the guide to the NIC's DPDK driver";
  return isPciAddress(devices[devices.length - 1])
    ? 'Check that DPDK has a driver for this NIC and that it is installed, or use the NIC as a Linux interface'
    : "Check the device's name and arguments";
}

function explain(dpdk: DpdkAddon, request: PortRequest, error: unknown): Obstacle {
  const { driver, devices, queues, mtu } = request;
  const name = JSON.stringify(devices[devices.length - 1]);
  const [code, step] = [codeOf(error), messageOf(error)];
  if (driver === Driver.packet && (code === 'EPERM' || code === 'EACCES')) {
    const advice = 'Run as root, or try it with "maglev lab"';
    return { check: 'privileges', problem: `opening ${name} needs CAP_NET_RAW`, advice };
  }
  if (step.startsWith('get a queue')) {
    const advice = 'List fewer cpus, or add the steering plugin';
    return { check: 'queues', problem: `${name} has fewer than ${queues} queues`, advice };
  }
  if (step.startsWith('set the MTU'))
    return { check: 'mtu', problem: `${name} cannot take an MTU of ${mtu}`, advice: 'Lower mtu' };
  // The first lines tend to hold the cause, and the last the step that it stopped.
  const lines = [...new Set(dpdk.recentLog().trim().split('\n'))];
  const said = lines.filter((_, index) => index < 3 || index >= lines.length - 2).join('; ');
  const subject = devices.length > 0 ? `port ${name}: ` : '';
  const problem = `${subject}cannot ${step}${said ? ` (${said})` : ''}`;
  return { check: 'port', problem, advice: adviceOn(step, request) };
}

/** The packet pool for a port. `devices` are DPDK's own, so a Linux interface has none. */
export function sizePool(
  devices: readonly string[],
  threads: number,
  mtu: number,
  { rxRing = DEFAULT_RING, txRing = DEFAULT_RING }: DeviceTuning = {},
): { frameBytes: number; buffers: number; megabytes: number } {
  const hasNic = devices.some(isPciAddress);
  const mayBeVirtio = hasNic || devices.some((device) => device.includes('virtio_user'));
  const longest = mtu + LINK_HEADERS + (mayBeVirtio ? VIRTIO_HEADER : 0);
  // Some NICs round a buffer's size down to a whole kilobyte.
  const step = hasNic ? 1024 : 64;
  const frameBytes = Math.max(2048, step * Math.ceil(longest / step));
  const bufferCost = frameBytes + BUFFER_OVERHEAD;
  const perThread = BUFFERS_PER_THREAD + (rxRing + txRing) * Math.max(1, devices.length - 1);
  const buffers = Math.min(threads * perThread, Math.floor(LARGEST_POOL / bufferCost));
  return { frameBytes, buffers, megabytes: Math.ceil((buffers * bufferCost) / MEGABYTE) + SPARE_MEGABYTES };
}

/** The port's NICs, and why DPDK could not take each. */
export function examineNics(request: PortRequest): Nic[] {
  const { driver, devices, cpus, mtu, ealArgs } = request;
  if (driver !== Driver.device) return [];
  const { megabytes } = sizePool(devices, cpus.length, mtu, request);
  const matters = ({ check }: Obstacle): boolean =>
    check !== 'huge-pages' || !givesArgument(ealArgs, '--no-huge');
  return devices
    .filter(isPciAddress)
    .map((address) => examineNic(address, megabytes, cpus))
    .map((nic) => ({ ...nic, obstacles: nic.obstacles.filter(matters) }));
}

function choosePlacement({ ealArgs }: PortRequest, nics: readonly Nic[], megabytes: number): Placement {
  const hugePages = freeHugeMegabytes() >= megabytes && !givesArgument(ealArgs, '--no-huge');
  const isChosen = givesArgument(ealArgs, '--iova-mode') || givesArgument(ealArgs, '--base-virtaddr');
  if (isChosen) return { hugePages };
  const placement = placeMemory(
    Math.min(...nics.map(({ addressBits = Infinity }) => addressBits)),
    megabytes,
  );
  return { ...placement, hugePages: hugePages && placement.hugePages };
}

function explaining<Result>(dpdk: DpdkAddon, request: PortRequest, step: () => Result): Result {
  try {
    return step();
  } catch (error) {
    throw new ObstacleError(explain(dpdk, request, error));
  }
}

function poolFor(request: PortRequest): ReturnType<typeof sizePool> {
  const { driver, devices, cpus, mtu } = request;
  return sizePool(driver === Driver.device ? devices : [], cpus.length, mtu, request);
}

/** Starts DPDK with these NICs, and returns whether it is in huge pages. A process can do so once. */
export function startDpdk(dpdk: DpdkAddon, request: PortRequest, nics: readonly Nic[]): boolean {
  const { megabytes } = poolFor(request);
  const drivers = listFolder(dpdk.driverFolder);
  const placement = choosePlacement(request, nics, megabytes);
  const addresses = nics.map(({ address }) => address);
  const wantsSingleFiles = request.devices.some((device) => isZeroCopyAnywhere(device, dpdk.release));
  const eal = {
    ...request,
    ...placement,
    megabytes,
    drivers,
    wantsSingleFiles,
    cpu: request.cpus[0],
    nics: addresses,
  };
  explaining(dpdk, request, () => dpdk.start(ealArguments(eal)));
  return placement.hugePages;
}

/** The port's virtual devices, as this DPDK must be told of them. */
export function vdevsOf(dpdk: DpdkAddon, request: PortRequest): string[] {
  const { frameBytes } = poolFor(request);
  return (request.driver === Driver.device ? request.devices : [])
    .filter((device) => !isPciAddress(device))
    .map((vdev) => spellBond(fitVdev(vdev, request.mtu, frameBytes), dpdk.release));
}

/** Starts DPDK and opens the port, in huge pages if enough are free. A NIC must have them. */
export function openPort(dpdk: DpdkAddon, request: PortRequest): { hugePages: boolean; nics: Nic[] } {
  const { driver, queues, mtu, cpus, rxRing, txRing, vlan } = request;
  const vdevs = vdevsOf(dpdk, request);
  const nics = examineNics(request);
  const [obstacle] = nics.flatMap(({ obstacles }) => obstacles);
  if (obstacle) throw new ObstacleError(obstacle);
  const hugePages = startDpdk(dpdk, request, nics);
  const { buffers, frameBytes } = poolFor(request);
  explaining(dpdk, request, () =>
    dpdk.openPort({
      driver,
      interface: driver === Driver.device ? '' : request.devices[0],
      vdevs: hugePages ? vdevs : vdevs.map((vdev) => fitOrdinaryMemory(vdev, dpdk.release)),
      // Most virtual devices carry what fits a buffer, whatever MTU they claim.
      mtu: nics.length > 0 && mtu > ETHERNET_MTU ? mtu : 0,
      rxRing,
      txRing,
      // A NIC's filter looks only at an 802.1Q tag that is outermost.
      vlan: vlan?.length === 1 ? vlan[0] : 0,
      threads: cpus.length,
      queues,
      buffers,
      frameBytes,
    }),
  );
  return { hugePages, nics };
}

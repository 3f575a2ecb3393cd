import { isPciAddress } from '../core/config/port.ts';
import { messageOf, UserError } from '../core/errors.ts';
import { BATCH_CAPACITY, HOLD_CAPACITY, RING_CAPACITY } from '../core/forward/exchange.ts';
import { codeOf } from '../linux/system.ts';
import { type DpdkAddon, Driver } from './addon.ts';
import { checkNic, freeHugeMegabytes, type Nic } from './pci.ts';
import { fitVdev } from './vdevs.ts';

const MEGABYTE = 2 ** 20;
/** For a thread's queue on one device. */
const DESCRIPTORS = 2048;
/** Enough for a thread's rings, cache, batch and held packets at once. */
const BUFFERS_PER_THREAD = 2 * RING_CAPACITY + 768 + BATCH_CAPACITY + HOLD_CAPACITY;
/** Offsets into the pool must fit 31 bits. */
const LARGEST_POOL = 1536 * MEGABYTE;
/** DPDK's own headers and headroom, rounded up. */
const BUFFER_OVERHEAD = 512;
/** Ethernet with two tags, and the check sequence, for which a NIC wants room. */
const LINK_HEADERS = 26;
const ETHERNET_MTU = 1500;

export interface PortRequest {
  readonly driver: Driver;
  /** A Linux interface, or DPDK devices of which the last is the port. */
  readonly devices: readonly string[];
  readonly queues: number;
  readonly mtu: number;
  /** One for each packet thread. */
  readonly cpus: readonly number[];
}

function explain(dpdk: DpdkAddon, { driver, devices, queues, mtu }: PortRequest, error: unknown): UserError {
  const last = devices[devices.length - 1];
  const name = JSON.stringify(last);
  const code = codeOf(error);
  if (driver === Driver.packet && (code === 'EPERM' || code === 'EACCES')) {
    return new UserError(`Opening ${name} needs CAP_NET_RAW. Run as root, or try it with "maglev lab".`);
  }
  if (messageOf(error).startsWith('get a queue')) {
    return new UserError(
      `${name} has fewer than ${queues} queues. List fewer cpus, or add the steering plugin.`,
    );
  }
  if (messageOf(error).startsWith('set the MTU'))
    return new UserError(`${name} cannot take an MTU of ${mtu}. Lower mtu.`);
  const said = dpdk.recentLog().trim().split('\n').slice(-3).join('; ');
  const deviceAdvice = isPciAddress(last)
    ? " Check that DPDK's driver for it is installed, that no other process has it, and that this user may open /dev/vfio."
    : " Check the device's name and arguments.";
  const advice = driver === Driver.device ? deviceAdvice : '';
  return new UserError(`Port ${name}: cannot ${messageOf(error)}${said ? ` (${said})` : ''}.${advice}`);
}

/** The packet pool for a port. `devices` are DPDK's own, so a Linux interface has none. */
export function sizePool(
  devices: readonly string[],
  threads: number,
  mtu: number,
): { frameBytes: number; buffers: number; megabytes: number } {
  // Some NICs round a buffer's size down to a whole kilobyte.
  const step = devices.some(isPciAddress) ? 1024 : 64;
  const frameBytes = Math.max(2048, step * Math.ceil((mtu + LINK_HEADERS) / step));
  const bufferCost = frameBytes + BUFFER_OVERHEAD;
  const perThread = BUFFERS_PER_THREAD + DESCRIPTORS * Math.max(1, devices.length - 1);
  const buffers = Math.min(threads * perThread, Math.floor(LARGEST_POOL / bufferCost));
  return { frameBytes, buffers, megabytes: Math.ceil((buffers * bufferCost) / MEGABYTE) + 64 };
}

/** Starts DPDK and opens the port, in huge pages if enough are free. A NIC must have them. */
export function openPort(dpdk: DpdkAddon, request: PortRequest): { hugePages: boolean; nics: Nic[] } {
  const { driver, queues, mtu, cpus } = request;
  const devices = driver === Driver.device ? request.devices : [];
  const addresses = devices.filter(isPciAddress);
  const { frameBytes, buffers, megabytes } = sizePool(devices, cpus.length, mtu);
  const vdevs = devices
    .filter((device) => !isPciAddress(device))
    .map((vdev) => fitVdev(vdev, mtu, frameBytes));
  const nics = addresses.map((address) => checkNic(address, megabytes, cpus));
  const hugePages = freeHugeMegabytes() >= megabytes;
  const memory = hugePages ? ['--in-memory'] : ['--no-huge', '--no-shconf', '-m', `${megabytes}`];
  // DPDK would otherwise probe every NIC of the machine.
  const bus =
    nics.length > 0 ? addresses.map((address) => `--allow=${address}`) : ['--no-pci', '--iova-mode=va'];
  try {
    dpdk.start([
      'maglev',
      `--lcores=0@${cpus[0]}`,
      '--no-telemetry',
      // memif's zero-copy mode needs this.
      '--single-file-segments',
      '--log-level=*:error',
      ...bus,
      ...memory,
    ]);
    dpdk.openPort({
      driver,
      interface: driver === Driver.device ? '' : request.devices[0],
      vdevs,
      // Most virtual devices carry what fits a buffer, whatever MTU they claim.
      mtu: nics.length > 0 && mtu > ETHERNET_MTU ? mtu : 0,
      threads: cpus.length,
      queues,
      buffers,
      frameBytes,
    });
  } catch (error) {
    throw explain(dpdk, request, error);
  }
  return { hugePages, nics };
}

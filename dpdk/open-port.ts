import { readdirSync, readFileSync } from 'node:fs';
import { messageOf, UserError } from '../core/errors.ts';
import { BATCH_CAPACITY, HOLD_CAPACITY, RING_CAPACITY } from '../core/forward/exchange.ts';
import { codeOf } from '../linux/system.ts';
import type { DpdkAddon } from './addon.ts';

const MEGABYTE = 2 ** 20;
const HUGE_PAGES = '/sys/kernel/mm/hugepages';
/** Enough for a thread's descriptors, rings, cache, batch and held packets at once. */
const BUFFERS_PER_THREAD = 2048 + 2 * RING_CAPACITY + 768 + BATCH_CAPACITY + HOLD_CAPACITY;
/** Offsets into the pool must fit 31 bits. */
const LARGEST_POOL = 1536 * MEGABYTE;
/** DPDK's own headers and headroom, rounded up. */
const BUFFER_OVERHEAD = 512;
/** Ethernet with two tags. */
const LINK_HEADERS = 22;

export interface PortRequest {
  readonly device: { readonly interface: string } | { readonly vdev: string };
  readonly threads: number;
  readonly queues: number;
  readonly mtu: number;
  /** A CPU that the process may use. */
  readonly cpu: number;
}

export function freeHugeMegabytes(): number {
  try {
    return readdirSync(HUGE_PAGES).reduce((sum, folder) => {
      const pages = Number(readFileSync(`${HUGE_PAGES}/${folder}/free_hugepages`, 'utf8'));
      return sum + (pages * Number(/\d+/.exec(folder)?.[0])) / 1024;
    }, 0);
  } catch {
    return 0;
  }
}

function explain(dpdk: DpdkAddon, { device, queues }: PortRequest, error: unknown): UserError {
  const name = JSON.stringify('vdev' in device ? device.vdev : device.interface);
  const code = codeOf(error);
  if ('interface' in device && (code === 'EPERM' || code === 'EACCES')) {
    return new UserError(`Opening ${name} needs CAP_NET_RAW. Run as root, or try it with "maglev lab".`);
  }
  if (messageOf(error).startsWith('get a queue')) {
    return new UserError(
      `${name} has fewer than ${queues} queues. List fewer cpus, or add the steering plugin.`,
    );
  }
  const said = dpdk.recentLog().trim().split('\n').slice(-3).join('; ');
  const advice = 'vdev' in device ? " Check the device's name and arguments." : '';
  return new UserError(`Port ${name}: cannot ${messageOf(error)}${said ? ` (${said})` : ''}.${advice}`);
}

/** Starts DPDK and opens the port, in huge pages if enough are free. Returns whether they were. */
export function openPort(dpdk: DpdkAddon, request: PortRequest): { hugePages: boolean } {
  const { device, threads, queues, mtu, cpu } = request;
  const frameBytes = Math.max(2048, 64 * Math.ceil((mtu + LINK_HEADERS) / 64));
  const bufferCost = frameBytes + BUFFER_OVERHEAD;
  const buffers = Math.min(threads * BUFFERS_PER_THREAD, Math.floor(LARGEST_POOL / bufferCost));
  const megabytes = Math.ceil((buffers * bufferCost) / MEGABYTE) + 64;
  const hugePages = freeHugeMegabytes() >= megabytes;
  const memory = hugePages ? ['--in-memory'] : ['--no-huge', '--no-shconf', '-m', `${megabytes}`];
  try {
    dpdk.start([
      'maglev',
      `--lcores=0@${cpu}`,
      '--no-pci',
      '--no-telemetry',
      '--iova-mode=va',
      '--log-level=*:error',
      ...memory,
    ]);
    dpdk.openPort({ interface: '', vdev: '', ...device, threads, queues, buffers, frameBytes });
  } catch (error) {
    throw explain(dpdk, request, error);
  }
  return { hugePages };
}

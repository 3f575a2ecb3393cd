import type { Exchange, PacketPool } from '../core/forward/exchange.ts';
import { compileNative } from '../linux/compile.ts';

export interface PortOptions {
  /** One of these two is empty. */
  readonly interface: string;
  readonly vdev: string;
  readonly threads: number;
  /** The first threads have a queue each. The others send through them. */
  readonly queues: number;
  readonly buffers: number;
  /** The longest frame that a buffer takes. */
  readonly frameBytes: number;
}

export interface Device {
  /** These three mean nothing for a Linux interface: ask the kernel. */
  readonly mac: Uint8Array;
  readonly mtu: number;
  readonly up: boolean;
  /** Frames lost because no thread took them in time. */
  readonly missed: number;
  readonly errors: number;
  /** For each packet thread, the time spent on packets, and not on polling or asleep. */
  readonly busySeconds: readonly number[];
}

export interface Queue {
  /** The one native call of a batch. After 200 µs with nothing to do, it sleeps for up to 10 ms. */
  exchange(): void;
  /** An exchange that receives nothing. */
  finish(): void;
  allocate(): number;
}

/** A failure throws an error whose `code` names the errno. */
export interface DpdkAddon {
  start(ealArguments: readonly string[]): void;
  /** The last lines that DPDK logged. */
  recentLog(): string;
  openPort(options: PortOptions): void;
  /** Call it once the threads have stopped. `stranded` packets were still between two of them. */
  closePort(): { readonly stranded: number; readonly buffersInUse: number };
  readDevice(): Device;
  /** Ends a packet thread's sleep. */
  wake(thread: number): void;
  /** Each packet thread calls these two once. */
  mapPool(): Omit<PacketPool, 'allocate'>;
  attach(thread: number, lists: Exchange): Queue;
}

/** Returns the path of the addon, for `loadAddon`. */
export function compileDpdkAddon(): string {
  return compileNative({
    name: 'dpdk',
    folder: 'dpdk',
    sources: ['addon.c', 'eal.c', 'packet-socket.c', 'port.c', 'queue.c'],
    kind: 'addon',
    pkgConfig: 'libdpdk',
  });
}

import { compileNative, loadAddon } from '../linux/compile.ts';
import type { Exchange, PacketPool } from './exchange.ts';

/** platform/dpdk/port.h has the same numbers. */
export enum Driver {
  device = 0,
  packet = 1,
  /** `openXdpSockets` comes first. */
  xdp = 2,
}

export interface PortOptions {
  readonly driver: Driver;
  /** For packet sockets. */
  readonly interface: string;
  /** Made in this order. The last device, virtual or PCI, is the port. */
  readonly vdevs: readonly string[];
  /** 0 leaves the device's own. */
  readonly mtu: number;
  /** Descriptors of each queue of a device. 1,024 by default. */
  readonly rxRing?: number;
  readonly txRing?: number;
  /** The 802.1Q VLAN that a device must receive. */
  readonly vlan?: number;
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
  /** The device is down for a reset. */
  readonly resetting: boolean;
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

export interface XdpSocketOptions {
  /** The interface's. */
  readonly index: number;
  /** One for each receive queue. */
  readonly sockets: number;
  readonly threads: number;
  readonly chunkBytes: number;
  /** A frame may span several chunks. */
  readonly inPieces: boolean;
  readonly finishChecksums: boolean;
}

/** These work before `start`. What they make is named by a file descriptor, and lasts until that is closed. */
export interface XdpCalls {
  /** Its values have 32 bits. */
  createMap(type: number, keyBytes: number, entries: number, flags: number): number;
  /** With no value, removes the key. */
  setInMap(map: number, key: NodeJS.TypedArray, value: number | undefined): void;
  loadProgram(instructions: Uint8Array, inPieces: boolean): number;
  attachProgram(program: number, interfaceIndex: number): number;
  /** `closePort` closes them. */
  openXdpSockets(options: XdpSocketOptions): number[];
}

/** A failure throws an error whose `code` names the errno. */
export interface DpdkAddon extends XdpCalls {
  /** Of the DPDK that it was compiled for: 2211 is 22.11. */
  readonly release: number;
  /** DPDK loads every driver that is here. */
  readonly driverFolder: string;
  start(ealArguments: readonly string[]): void;
  /** The last lines that DPDK logged. */
  recentLog(): string;
  openPort(options: PortOptions): void;
  /** Joins a TAP interface to a DPDK device, before any thread attaches. `tags` are as on the wire. */
  useTap(fd: number, tags: Uint8Array): void;
  /** Call it once the threads have stopped. `stranded` packets were still between two of them. */
  closePort(): { readonly stranded: number; readonly buffersInUse: number };
  /** It never waits: of a DPDK device, it gives what another thread last read. */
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
    folder: 'platform/dpdk',
    sources: [
      'addon.c',
      'checksum.c',
      'device.c',
      'device-monitor.c',
      'eal.c',
      'packet-socket.c',
      'port.c',
      'queue.c',
      'tap.c',
      'xdp-addon.c',
      'xdp-socket.c',
    ],
    kind: 'addon',
    pkgConfig: 'libdpdk',
  });
}

export function loadDpdkAddon(): { readonly dpdk: DpdkAddon; readonly addonPath: string } {
  const addonPath = compileDpdkAddon();
  return { addonPath, dpdk: loadAddon<DpdkAddon>(addonPath) };
}

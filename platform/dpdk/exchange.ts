// What passes between the pipeline and a port, once a batch. platform/dpdk/queue.h has the same layout.

/** The most packets that enter one pass: received, emitted and resumed together. */
export const BATCH_CAPACITY = 2048;
/** The most packets that the plugins of one thread can hold. */
export const HOLD_CAPACITY = 4096;
/** The most packets taken from the port at once, and again from other threads. */
export const BURST = 256;
/** Packets that can wait between two threads. An `rte_ring` keeps one of its 1,024 slots empty. */
export const RING_CAPACITY = 1023;
/** The largest MTU. */
export const MAX_MTU = 16_000;

/** Indexes into `Exchange.header`. */
export enum Header {
  // The pipeline writes these, and the port clears them.
  toSend = 0,
  toFree = 1,
  toHandOver = 2,
  // The port writes these.
  size = 3,
  received = 4,
  sent = 5,
  refused = 6,
  invalid = 7,
  seconds = 8,
  milliseconds = 9,
  words = 16,
}

/** In place of a thread in `Exchange.handed`: the port's TAP interface. */
export const TO_KERNEL = -1;

/** Words of an entry in `Exchange.handed`. */
export enum Handed {
  thread = 0,
  buffer = 1,
  offset = 2,
  length = 3,
  flags = 4,
  words = 5,
}

export interface Exchange {
  readonly header: Int32Array;
  /** Columns of the batch. The port sends the first rows, then fills them with new packets. */
  readonly buffer: Int32Array;
  readonly offset: Int32Array;
  readonly length: Int32Array;
  readonly flags: Int32Array;
  /** Buffers to return to the pool. */
  readonly freed: Int32Array;
  readonly handed: Int32Array;
  /** For each thread, how many packets the ring to it will take. */
  readonly room: Int32Array;
}

/** The packet pool. A buffer is named by the offset at which it starts in `memory`. */
export interface PacketPool {
  readonly memory: ArrayBuffer;
  readonly bufferBytes: number;
  /** Free bytes before a new frame. */
  readonly headroom: number;
  /** A free buffer, or -1. */
  allocate(): number;
}

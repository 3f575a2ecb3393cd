import { NONE } from '../../core/forward/constants.ts';
import {
  BATCH_CAPACITY,
  HOLD_CAPACITY,
  MAX_MTU,
  type PacketPool,
  RING_CAPACITY,
} from '../../platform/dpdk/exchange.ts';

const MOST_BUFFERS = 65_536;

/** A packet pool with no DPDK. It throws on a buffer that is returned twice. */
export class MemoryPool implements PacketPool {
  readonly headroom = 128;
  readonly bufferBytes = this.headroom + MAX_MTU + 64;
  readonly memory: ArrayBuffer;
  readonly bytes: Buffer;
  private readonly spare: number[];
  private readonly inUse: Uint8Array;

  constructor(threads: number) {
    const count = Math.min(MOST_BUFFERS, threads * (BATCH_CAPACITY + HOLD_CAPACITY + RING_CAPACITY));
    this.memory = new ArrayBuffer(count * this.bufferBytes);
    this.bytes = Buffer.from(this.memory);
    this.inUse = new Uint8Array(count);
    this.spare = Array.from({ length: count }, (_, i) => count - 1 - i);
  }

  get buffersInUse(): number {
    return this.inUse.length - this.spare.length;
  }

  allocate(): number {
    const index = this.spare.pop();
    if (index === undefined) return NONE;
    this.inUse[index] = 1;
    return index * this.bufferBytes;
  }

  free(buffer: number): void {
    const index = buffer / this.bufferBytes;
    if (this.inUse[index] !== 1) throw new Error(`buffer ${buffer} is not in use`);
    this.inUse[index] = 0;
    this.spare.push(index);
  }

  /** Whether a frame lies within its buffer. */
  holds(buffer: number, offset: number, length: number): boolean {
    return offset >= buffer && length >= 0 && offset + length <= buffer + this.bufferBytes;
  }
}

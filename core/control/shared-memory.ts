import { UserError } from '../../platform/errors.ts';
import { limits } from '../config/limits.ts';

const CACHE_LINE = 64;
const HUGE_PAGE = 2 ** 21;

/** What only the system knows of memory. */
export interface Placement {
  /** The address of the first element, modulo 2 MiB. */
  alignmentOf(memory: Uint8Array): number;
  adviseHugePages(memory: Int32Array): number;
}

/** Such as `96 MiB` or `2.5 GiB`. */
export function showBytes(bytes: number): string {
  return bytes < 2 ** 30
    ? `${Math.ceil(bytes / 2 ** 20)} MiB`
    : `${Number((bytes / 2 ** 30).toFixed(1))} GiB`;
}

/**
 * Memory for packet threads. A polling thread never collects garbage, so memory that it has seen is never
 * freed; a generation's arrays are therefore lent, and used again.
 */
export class SharedMemory {
  /** All that has been allocated. A page takes no memory until it is written. */
  bytes = 0;
  /** By length, which is a power of two. */
  private readonly spare = new Map<number, Int32Array[]>();

  /** Without `placement`, nothing is aligned. That costs only speed. */
  constructor(private readonly placement?: Placement) {}

  allocate(length: number): Int32Array {
    const bytes = 4 * length;
    if (!this.placement) return new Int32Array(this.reserve(bytes));
    const alignment = bytes >= HUGE_PAGE ? HUGE_PAGE : CACHE_LINE;
    const buffer = this.reserve(bytes + alignment);
    const skip = -this.placement.alignmentOf(new Uint8Array(buffer, 0, 1)) & (alignment - 1);
    const memory = new Int32Array(buffer, skip, length);
    if (alignment === HUGE_PAGE) this.placement.adviseHugePages(memory);
    return memory;
  }

  /** Returns a zeroed array of at least `length`. */
  borrow(length: number): Int32Array {
    const size = 2 ** Math.ceil(Math.log2(Math.max(length, 16)));
    return this.spare.get(size)?.pop()?.fill(0, 0, length) ?? this.allocate(size);
  }

  giveBack(arrays: readonly Int32Array[]): void {
    for (const array of arrays) {
      const spare = this.spare.get(array.length) ?? [];
      spare.push(array);
      this.spare.set(array.length, spare);
    }
  }

  private reserve(bytes: number): SharedArrayBuffer {
    const advice = 'Make them smaller, or use fewer CPUs';
    if (this.bytes + bytes > limits.sharedBytes)
      throw new UserError(
        `the tables of all threads are past the limit of ${showBytes(limits.sharedBytes)}. ${advice}`,
      );
    try {
      const buffer = new SharedArrayBuffer(bytes);
      this.bytes += bytes;
      return buffer;
    } catch (cause) {
      throw new UserError(
        `the system refused the memory for ${showBytes(this.bytes + bytes)} of tables. ${advice}`,
        { cause },
      );
    }
  }
}

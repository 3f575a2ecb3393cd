// What a packet thread notes about a packet that it follows, and the ring that takes it to the controller.

/** Words of a record. Taps and drop reasons are the thread's own numbers. */
export enum RecordWord {
  /** These three are left to whoever follows the packet. */
  tag = 0,
  seconds = 1,
  milliseconds = 2,
  vip = 3,
  vipTap = 4,
  backend = 5,
  identity = 6,
  backendTap = 7,
  flags = 8,
  /** `Verdict.live` if the packet went to the port. */
  verdict = 9,
  /** The tap that removed the packet, or that sent it on early. */
  verdictTap = 10,
  wasHeld = 11,
  /** How many bytes there were, and how many of them are kept from `bytes` on. */
  length = 12,
  kept = 13,
  bytes = 14,
}

export function wordsFor(keptBytes: number): number {
  return RecordWord.bytes + ((keptBytes + 3) >> 2);
}

export function keptBytes(record: Int32Array): Buffer {
  return Buffer.from(record.buffer, record.byteOffset + 4 * RecordWord.bytes, record[RecordWord.kept]);
}

/** The two counts of words have a cache line each. They wrap at 32 bits. */
enum Ring {
  written = 0,
  read = 16,
  data = 32,
}

/** Memory for a `RecordRing`. `words` is a power of two. */
export function allocateRing(words: number): Int32Array {
  return new Int32Array(new SharedArrayBuffer(4 * (Ring.data + words)));
}

/** One packet thread writes it, and the controller reads it. Neither ever waits. */
export class RecordRing {
  private readonly mask: number;

  constructor(private readonly memory: Int32Array) {
    this.mask = memory.length - Ring.data - 1;
  }

  /** Copies in the record at `at`. Returns false if there is no room. */
  push(words: Int32Array, at: number): boolean {
    const { memory, mask } = this;
    const count = wordsFor(words[at + RecordWord.kept]);
    const written = memory[Ring.written];
    if (((written - Atomics.load(memory, Ring.read)) | 0) + count > mask + 1) return false;
    for (let w = 0; w < count; w++) memory[Ring.data + ((written + w) & mask)] = words[at + w];
    Atomics.store(memory, Ring.written, (written + count) | 0);
    return true;
  }

  shift(): Int32Array | undefined {
    const { memory, mask } = this;
    const read = memory[Ring.read];
    if (read === Atomics.load(memory, Ring.written)) return undefined;
    const record = new Int32Array(wordsFor(memory[Ring.data + ((read + RecordWord.kept) & mask)]));
    for (let w = 0; w < record.length; w++) record[w] = memory[Ring.data + ((read + w) & mask)];
    Atomics.store(memory, Ring.read, (read + record.length) | 0);
    return record;
  }

  /** Throws away what has not been read. Returns how many records that was. */
  clear(): number {
    const { memory, mask } = this;
    const written = Atomics.load(memory, Ring.written);
    let count = 0;
    for (let at = memory[Ring.read]; at !== written; count++)
      at = (at + wordsFor(memory[Ring.data + ((at + RecordWord.kept) & mask)])) | 0;
    Atomics.store(memory, Ring.read, written);
    return count;
  }
}

// Follows chosen packets from tap to tap on a packet thread.
import { type Batch, Moment, NONE, type Pipeline, Verdict } from 'maglev-lb';
import { RecordWord, wordsFor } from './record.ts';

/** A packet buffer has at least 2,048 bytes, so its offset without these bits still names it. */
const BUFFER_BITS = 11;
const AS_STORED = true;

export interface PacketFollowerOptions {
  /** Packets that can be followed at once. Up to half of them may be held. */
  readonly capacity: number;
  readonly mostBytes: number;
  /** A packet has left this thread. Its record is good until this returns. */
  onEnd(words: Int32Array, at: number): void;
}

/** Its owner passes on what an observer sees to `observe`. */
export class PacketFollower {
  readonly words: Int32Array;
  private readonly batch: Batch;
  private readonly recordWords: number;
  /** Where a buffer's record starts, plus one. A column would cost time while nothing is followed. */
  private readonly recordOf: Int32Array;
  private readonly spare: Int32Array;
  private following = 0;

  constructor(
    private readonly pipeline: Pipeline,
    private readonly options: PacketFollowerOptions,
  ) {
    this.batch = pipeline.batch;
    this.recordWords = wordsFor(options.mostBytes);
    this.words = new Int32Array(options.capacity * this.recordWords);
    this.recordOf = new Int32Array((this.batch.bytes.length >> BUFFER_BITS) + 1);
    this.spare = new Int32Array(options.capacity);
    this.forgetAll();
  }

  get isIdle(): boolean {
    return this.following === 0;
  }

  follows(i: number): boolean {
    return this.recordOf[this.bufferOf(i)] !== 0;
  }

  /** Follows packet `i`, and keeps some of its bytes. Returns where its record starts, or `NONE` without room. */
  follow(i: number, start: number, length: number, mostBytes: number): number {
    if (this.following === this.spare.length) return NONE;
    const { words } = this;
    const { view, bytes } = this.batch;
    const at = this.spare[this.following++];
    const kept = Math.min(length, mostBytes, this.options.mostBytes);
    this.recordOf[this.bufferOf(i)] = at + 1;
    for (let w = 0; w < RecordWord.bytes; w++) words[at + w] = 0;
    words[at + RecordWord.vip] = NONE;
    words[at + RecordWord.backend] = NONE;
    words[at + RecordWord.length] = length;
    words[at + RecordWord.kept] = kept;

    const whole = kept >> 2;
    for (let w = 0; w < whole; w++)
      words[at + RecordWord.bytes + w] = view.getInt32(start + 4 * w, AS_STORED);
    let rest = 0;
    for (let b = 4 * whole; b < kept; b++) rest |= bytes[start + b] << (8 * (b & 3));
    if (4 * whole < kept) words[at + RecordWord.bytes + whole] = rest;
    return at;
  }

  observe(tap: number, first: number, end: number): void {
    if (tap === Moment.arrival) return;
    for (let i = first; i < end && this.following > 0; i++) {
      const at = this.recordOf[this.bufferOf(i)] - 1;
      if (at < 0 || (tap !== Moment.departure && this.note(i, at, tap))) continue;
      this.recordOf[this.bufferOf(i)] = 0;
      this.spare[--this.following] = at;
      this.options.onEnd(this.words, at);
    }
  }

  forgetAll(): void {
    if (this.following > 0) this.recordOf.fill(0);
    this.following = 0;
    for (let r = 0; r < this.spare.length; r++) this.spare[r] = r * this.recordWords;
  }

  private bufferOf(i: number): number {
    return (this.batch.offset[i] - this.batch.headroom(i)) >> BUFFER_BITS;
  }

  /** Notes what a tap has changed. Returns false if that is the last that will be known. */
  private note(i: number, at: number, tap: number): boolean {
    const { words } = this;
    const { vip, backend, flags } = this.batch;
    if (words[at + RecordWord.vip] !== vip[i]) {
      words[at + RecordWord.vip] = vip[i];
      words[at + RecordWord.vipTap] = tap;
    }
    if (words[at + RecordWord.backend] !== backend[i]) {
      words[at + RecordWord.backend] = backend[i];
      words[at + RecordWord.identity] =
        backend[i] === NONE ? 0 : this.pipeline.generation.identityOf(backend[i]);
      words[at + RecordWord.backendTap] = tap;
    }
    words[at + RecordWord.flags] = flags[i];

    const verdict = this.batch.verdict[i];
    if (verdict === Verdict.live) return true;
    if (verdict === Verdict.held && 2 * this.following <= this.spare.length) {
      words[at + RecordWord.wasHeld] = 1;
      return true;
    }
    words[at + RecordWord.verdictTap] = tap;
    if (verdict === Verdict.sent) return true;
    words[at + RecordWord.verdict] = verdict;
    return false;
  }
}

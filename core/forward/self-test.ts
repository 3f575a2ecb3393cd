// Tells a tap that is broken from a packet that it could not digest. After a tap has thrown, the thread puts
// ordinary frames of its own through the pipeline, which never leave. They also show when the tap works
// again, which traffic cannot: a balancer that has withdrawn its routes gets none.
import type { Clock } from './api.ts';
import type { PacketBatch } from './batch.ts';
import { Flag, NONE } from './constants.ts';
import { Status } from './thread-memory.ts';

const TEST_EVERY_MILLISECONDS = 100;
/** A tap is broken once it has let no test frame by for this long. */
const BROKEN_AFTER_MILLISECONDS = 1000;
/**
 * A tap may spare the test frames and fail on all real traffic. That shows as this many failed batches, each
 * from another client than the last, with no packet forwarded. It is forgiven after a silence.
 */
const MANY_CLIENTS = 64;
const FORGIVEN_AFTER_MILLISECONDS = 10_000;

export interface Subject {
  readonly batch: PacketBatch;
  readonly clock: Clock;
  readonly generation: { readonly testFrames: readonly Uint8Array[] };
  runStages(): void;
}

export class SelfTest {
  /** The number of the tap that last threw, or 0 while there is no doubt. */
  suspect = 0;
  private throws = 0;
  private firstThrewAt = 0;
  private lastThrewAt = 0;
  private testedAt = 0;
  private failsTests = false;
  /** A tap has thrown since the last test. */
  private isUntested = false;
  private lastClient = 0;
  private clients = 0;

  constructor(
    private readonly subject: Subject,
    private readonly status: Int32Array,
  ) {}

  /** A tap has thrown, and the batch still holds its packets. */
  blame(tap: number): void {
    const { batch, clock } = this.subject;
    if (this.suspect === 0) this.firstThrewAt = clock.milliseconds;
    this.suspect = tap;
    this.throws++;
    if (batch.isTest) return;
    this.lastThrewAt = clock.milliseconds;
    this.isUntested = true;
    const client = batch.source[batch.family[0] === 4 ? 0 : 3] ^ batch.sourcePort[0];
    if (client !== this.lastClient) this.clients++;
    this.lastClient = client;
  }

  /** Call it at the end of each pass while there is a suspect. */
  examine(): void {
    const { batch, clock } = this.subject;
    const now = clock.milliseconds;
    if (this.hasForwarded()) return void this.acquit();
    if (batch.size > 0 || ((now - this.testedAt) | 0) >>> 0 < TEST_EVERY_MILLISECONDS) return;
    this.testedAt = now;
    const failed = this.failsTests;
    if (failed || this.isUntested) this.failsTests = this.test();
    this.isUntested = false;
    const isQuiet = ((now - this.lastThrewAt) | 0) > FORGIVEN_AFTER_MILLISECONDS;
    if (!this.failsTests && (failed || isQuiet)) return void this.acquit();
    const until = this.failsTests ? now : this.lastThrewAt;
    const hasLasted = ((until - this.firstThrewAt) | 0) >= BROKEN_AFTER_MILLISECONDS;
    if (this.failsTests && !failed) this.firstThrewAt = now;
    else if (hasLasted && (this.failsTests || this.clients >= MANY_CLIENTS))
      this.status[Status.brokenTap] = this.suspect;
  }

  private acquit(): void {
    this.suspect = this.clients = this.status[Status.brokenTap] = 0;
    this.failsTests = false;
  }

  private hasForwarded(): boolean {
    const { size, backend } = this.subject.batch;
    for (let i = 0; i < size; i++) if (backend[i] !== NONE) return true;
    return false;
  }

  /** Returns true if a tap threw, and no frame got through. */
  private test(): boolean {
    const { batch, generation } = this.subject;
    const { testFrames } = generation;
    const { throws } = this;
    let hasPassed = false;
    batch.isTest = true;
    for (let t = 0; t < testFrames.length && !hasPassed; t++) {
      const i = batch.emit(testFrames[t].length);
      if (i === NONE) break;
      batch.bytes.set(testFrames[t], batch.offset[i]);
      batch.flag(i, Flag.handedOver | Flag.stray | Flag.trial);
      this.subject.runStages();
      hasPassed = this.hasForwarded();
      batch.clear();
    }
    batch.isTest = false;
    return !hasPassed && this.throws > throws;
  }
}

// The packet thread's half of a capture: copies frames as they arrive, and keeps those whose verdict matches.
import { Moment, NONE, type Pipeline, Verdict } from 'maglev-lb';
import { PacketFollower } from './follower.ts';
import { RecordRing, RecordWord } from './record.ts';

/** More than the longest frame that a port takes. */
export const LONGEST_FRAME = 16_384;
export const ANY_DROP = -1;
/** Frames that a thread looks at in a millisecond, which bounds what a capture can cost it. */
const FRAMES_A_MILLISECOND = 256;

/** What the controller sends to begin a capture. Null ends one. */
export interface Order {
  /** Tells this capture's records from those of the last. */
  readonly tag: number;
  readonly snapLength: number;
  /** A VIP's id, or `NONE` for any packet. */
  readonly vip: number;
  /** For each thread: a drop reason or `ANY_DROP`. Unset for any verdict. */
  readonly reasons: readonly number[] | undefined;
  /** Whether to keep frames that are left to the host's kernel. */
  readonly passed: boolean;
}

export function captureFrames(pipeline: Pipeline, memory: Int32Array): void {
  const { batch, clock, thread } = pipeline;
  const ring = new RecordRing(memory);
  const lost = pipeline.counter('capture-lost', 'Frames that a capture lost, as its reader was slow');
  const skipped = pipeline.counter('capture-skipped', 'Frames that a capture did not look at, past its rate');
  const follower = new PacketFollower(pipeline, { capacity: 512, mostBytes: LONGEST_FRAME, onEnd });
  let order: Order;
  /** The time of day is `seconds`, and the clock's milliseconds plus `shift`. */
  const time = { seconds: 0, shift: 0 };
  const budget = { millisecond: 0, left: 0 };

  function matches(vip: number, verdict: number): boolean {
    // The thread that gets the frame reports it.
    if (verdict === Verdict.handedOver || (verdict === Verdict.passed && !order.passed)) return false;
    if (order.vip !== NONE && vip !== order.vip) return false;
    const reason = order.reasons?.[thread];
    return reason === undefined || (verdict > 0 && (reason === ANY_DROP || reason === verdict));
  }

  function onEnd(words: Int32Array, at: number): void {
    if (matches(words[at + RecordWord.vip], words[at + RecordWord.verdict]) && !ring.push(words, at))
      lost.add(1);
  }

  function arrive(first: number, end: number): void {
    if (time.seconds === 0) {
      const now = Date.now();
      time.seconds = Math.floor(now / 1000);
      time.shift = (now % 1000) - clock.milliseconds;
    }
    if (budget.millisecond !== clock.milliseconds) budget.left = FRAMES_A_MILLISECOND;
    budget.millisecond = clock.milliseconds;
    const { words } = follower;
    let i = first;
    for (; i < end && budget.left > 0; i++, budget.left--) {
      const at = follower.follow(i, batch.offset[i], batch.length[i], order.snapLength);
      if (at === NONE) break;
      words[at + RecordWord.tag] = order.tag;
      words[at + RecordWord.seconds] = time.seconds;
      words[at + RecordWord.milliseconds] = clock.milliseconds + time.shift;
    }
    skipped.add(end - i);
  }

  const turn = pipeline.observer((tap, first, end) => {
    if (tap === Moment.arrival) arrive(first, end);
    else follower.observe(tap, first, end);
  });

  pipeline.onMessage((message) => {
    follower.forgetAll();
    turn(message !== null);
    order = message as Order;
    time.seconds = 0;
    budget.left = FRAMES_A_MILLISECOND;
  });
}

// A step is a byte of control and a frame. The first step's control also picks the balancer.
import { Balancer } from './balancer.ts';
import { repairFrame } from './repair-packet.ts';
import { cutsOf, type Input, step, type Target } from './target.ts';
import { configOf, LONGEST_MEMORY, traffic, type Variant } from './traffic.ts';

enum Control {
  /** An index into `PAUSES`. */
  pause = 0x07,
  /** The frame comes on the last queue, and not the first. */
  otherQueue = 0x08,
  /** From this bit up: which balancer, in the first step. */
  choice = 0x10,
}

/** Milliseconds before the frame. With none, it joins the batch of the frame before. */
const PAUSES = [undefined, undefined, undefined, 0, 10, 600, 1100, 2500];
const NEW_BATCH = PAUSES.indexOf(0);
/** Long enough for the rate limits to allow another answer. */
const AFTER_A_WHILE = PAUSES.indexOf(600);
const LONGEST_CUT = 256;

/** Whole control bytes, so that these costly steps are rare. */
enum Event {
  reload = 0xf5,
  /** The frame comes often enough to fill a ring, while the other threads stand still. */
  flood = 0xf6,
}
const FLOOD = 2100;
const MOST_EVENTS = 2;

async function play(balancer: Balancer, variant: Variant, input: Input): Promise<void> {
  const { simulation, control } = balancer;
  let batch: Buffer[] = [];
  let queue = 0;
  let changed = false;
  let events = 0;
  for (const bytes of input) {
    const [byte = 0] = bytes;
    const pause = PAUSES[byte & Control.pause];
    if (pause !== undefined) {
      balancer.send(batch.splice(0), queue);
      balancer.advance(pause);
    }
    if (batch.length === 0) queue = byte & Control.otherQueue ? control.queues - 1 : 0;
    batch.push(bytes.subarray(1));
    if (byte === Event.reload && events++ < MOST_EVENTS) {
      changed = !changed;
      await balancer.reload(configOf({ ...variant, changed }));
    } else if (byte === Event.flood && bytes.length < 128 && events++ < MOST_EVENTS) {
      for (const thread of simulation.forwarders.keys()) if (thread !== queue) simulation.paused.add(thread);
      balancer.send(Array(FLOOD).fill(batch[0]), queue);
      simulation.paused.clear();
      batch = [];
    }
  }
  balancer.send(batch, queue);
  balancer.advance(LONGEST_MEMORY);
  balancer.advance(LONGEST_MEMORY);
  if (changed) await balancer.reload(configOf(variant));
  balancer.check();
}

/** The balancers last for the whole run, so their clocks go through every wrap. */
export async function packetTarget(variants: readonly Variant[]): Promise<Target> {
  const balancers = variants.map((variant) => new Balancer(configOf(variant)));
  for (const { simulation } of balancers) await simulation.start();
  const runs = traffic();
  return {
    seeds: variants.flatMap((_, choice) =>
      runs.map((frames) =>
        frames.map((frame) => step(choice * Control.choice + (choice === 1 ? NEW_BATCH : 0), frame)),
      ),
    ),
    fixed: runs
      .flatMap((frames) => frames.slice(0, 3))
      .filter(({ length }) => length <= LONGEST_CUT)
      .map((frame) => cutsOf(frame, repairFrame).map((cut) => step(AFTER_A_WHILE, cut))),
    longest: 17_000,
    repair: (bytes) => repairFrame(bytes.subarray(1)),
    run(input) {
      const choice = Math.floor((input[0][0] ?? 0) / Control.choice) % variants.length;
      return play(balancers[choice], variants[choice], input);
    },
  };
}

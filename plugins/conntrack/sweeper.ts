import type { Gauge, Pipeline } from 'maglev-lb';
import { hasExpired, LONGEST_TIMEOUT } from './flow-state.ts';
import type { FlowTable } from './flow-table.ts';

/** Each bucket is visited once in this time. */
const SWEEP_MILLISECONDS = 10_000;

/** Frees expired flows, a few buckets at each tick. */
export function startSweeper(pipeline: Pipeline, tables: readonly FlowTable[], flows: Gauge): void {
  const { clock } = pipeline;
  const cursors = new Int32Array(tables.length);
  const last = { seconds: 0, milliseconds: 0 };
  const isExpired = (stamp: number): boolean => hasExpired(stamp, clock.seconds);
  const isAny = (): boolean => true;

  pipeline.hooks.tick.tap('conntrack-sweep', () => {
    // A capture's time can leap, even further than a stamp can tell.
    const seconds = clock.seconds - last.seconds;
    const elapsed =
      1000 * seconds > SWEEP_MILLISECONDS ? SWEEP_MILLISECONDS : (clock.milliseconds - last.milliseconds) | 0;
    last.seconds = clock.seconds;
    last.milliseconds = clock.milliseconds;
    let total = 0;
    for (let t = 0; t < tables.length; t++) {
      const table = tables[t];
      const count = Math.ceil((table.bucketCount / SWEEP_MILLISECONDS) * elapsed) | 0;
      cursors[t] = table.sweep(cursors[t], count, seconds > LONGEST_TIMEOUT ? isAny : isExpired);
      total += table.size;
    }
    flows.set(total);
  });
}

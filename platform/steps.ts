// Long work, written once as a generator that yields wherever it may rest.
import { setImmediate } from 'node:timers/promises';

export type Steps<Result> = Generator<void, Result>;

const SLICE_MILLISECONDS = 10;

export function atOnce<Result>(steps: Steps<Result>): Result {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}

/** Lets timers and sockets run between slices, so that a running balancer misses no keepalive. */
export async function inSlices<Result>(steps: Steps<Result>): Promise<Result> {
  for (let restedAt = performance.now(); ; ) {
    const step = steps.next();
    if (step.done) return step.value;
    if (performance.now() - restedAt < SLICE_MILLISECONDS) continue;
    await setImmediate();
    restedAt = performance.now();
  }
}

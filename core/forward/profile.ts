import { performance } from 'node:perf_hooks';

/** Room for the taps of one thread. */
export const PROFILED_TAPS = 1024;

/** The time that one reading of the clock adds to an interval, in milliseconds. */
function clockCost(): number {
  let least = Number.POSITIVE_INFINITY;
  for (let trial = 0; trial < 20; trial++) {
    const began = performance.now();
    for (let i = 0; i < 1000; i++) performance.now();
    least = Math.min(least, (performance.now() - began) / 1001);
  }
  return least;
}

/** Returns a way to wrap taps so that each adds its milliseconds to its entry of `times`. */
export function createTimer(times: Float64Array) {
  const cost = clockCost();
  return <Argument>(number: number, fn: (argument: Argument) => void) =>
    (argument: Argument): void => {
      const began = performance.now();
      fn(argument);
      times[number] += performance.now() - began - cost;
    };
}

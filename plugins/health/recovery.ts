// When all of a VIP's backends were down, the cause is often the balancer's own path to them. If they came
// back one by one, the VIP would be announced with the first, and that one would get the others' flows.
import { type Probe, SETTLING_MILLISECONDS, type Timed } from './scheduler.ts';

/** Milliseconds that a backend which is up again waits for the others, at most. */
const LONGEST_WAIT = 10_000;

export type Results = Pick<Probe<Timed>, 'up' | 'changedAt' | 'passingSince' | 'failedAt'>;

/**
 * Whether the backends that are up should wait: another that is down has not failed since its path had time to settle.
 * `backends` has the results of each one's checks.
 */
export function awaitsOthers(backends: readonly (readonly Results[])[], now: number): boolean {
  let upAt = Infinity;
  let passingSince = Infinity;
  let failedAt = Infinity;
  for (const checks of backends) {
    const failing = checks.filter(({ up }) => up === false);
    if (failing.length > 0) {
      failedAt = Math.min(failedAt, Math.max(...failing.map((check) => check.failedAt)));
    } else if (checks.every(({ up }) => up)) {
      upAt = Math.min(upAt, Math.max(...checks.map((check) => check.changedAt)));
      passingSince = Math.min(passingSince, Math.max(...checks.map((check) => check.passingSince)));
    }
  }
  return upAt <= now && now - upAt < LONGEST_WAIT && failedAt < passingSince + SETTLING_MILLISECONDS;
}

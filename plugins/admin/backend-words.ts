// The words for how a backend stands. The search, `maglev status` and the dashboard share them.
import type { BackendStatus } from './status-schema.ts';

type Standing = Pick<BackendStatus, 'state' | 'health' | 'drained'>;

/** By `maglev drain`, or by a weight of 0. */
export function isDrained({ state, drained }: Standing): boolean {
  return drained || state === 'drained';
}

/** Such as `drained` and `up`. A backend that serves has only its health. */
export function labelsOf(standing: Standing): string[] {
  const { state, health } = standing;
  const labels = [
    isDrained(standing) && 'drained',
    state !== 'serving' && state,
    state !== 'unreachable' && health,
  ];
  return [...new Set(labels.filter((label) => typeof label === 'string'))];
}

/** Such as `connection refused (tcp check on port 80, for 12 s)`. `duration` puts seconds into words. */
export function whyOf(
  { reason, check, since }: BackendStatus,
  now: number,
  duration: (seconds: number) => string,
): string | undefined {
  if (!check || since === undefined) return reason;
  return `${reason} (${check.type} check on port ${check.port}, for ${duration(Math.max(0, now - since) / 1000)})`;
}

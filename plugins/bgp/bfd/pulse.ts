// A hung main thread checks no backend and withdraws no route, so BFD must not vouch for it for ever.
import type { Clock } from '../clock.ts';

/** Milliseconds between the main thread's signs of life. */
export const PULSE_INTERVAL = 1000;
/** Several times what the largest config takes to read. */
const MOST_MISSED = 15;

/** Calls `onSilence` as the pulse stops and returns. */
export function watchPulse(
  clock: Clock,
  onSilence: (silent: boolean) => void,
): { beat(): void; stop(): void } {
  // Counted in looks and not in time, so that a pause of the whole process is not taken for a hang.
  let missed = 0;
  const look = (): void => {
    if (++missed === MOST_MISSED) onSilence(true);
    cancel = clock.after(PULSE_INTERVAL, look);
  };
  let cancel = clock.after(PULSE_INTERVAL, look);
  return {
    beat() {
      if (missed >= MOST_MISSED) onSilence(false);
      missed = 0;
    },
    stop: () => cancel(),
  };
}

import { expect, test } from 'vitest';
import { ManualClock } from '../fixtures.ts';
import { watchPulse } from './pulse.ts';

test('a slow main thread is borne, and a hung one is given up until it returns', () => {
  const clock = new ManualClock();
  const changes = [];
  const pulse = watchPulse(clock, (silent) => changes.push(silent));
  for (let round = 0; round < 3; round++) {
    clock.advance(14_000);
    pulse.beat();
  }
  expect(changes).toEqual([]);
  clock.advance(60_000);
  expect(changes).toEqual([true]);
  pulse.beat();
  pulse.stop();
  expect([changes, clock.timers]).toEqual([[true, false], 0]);
});

import { expect, test } from 'vitest';
import { createThreadMemory, Status } from '../../core/forward/thread-memory.ts';
import { Watchdog } from './watchdog.ts';

const ready = { taps: [{ plugin: 'mine', hook: 'generation' }] };

test.each([
  ['that waits for its first generation is left alone', ready, 0, undefined],
  [
    'that never gets ready is given up',
    undefined,
    0,
    expect.stringMatching(/thread 1 has hung in .*forward/),
  ],
  [
    'that hangs on its first generation is given up',
    ready,
    1,
    expect.stringMatching(/generation tap .*"mine"/),
  ],
])('at the start, a thread %s', (_, description, tap, message) => {
  const memory = [createThreadMemory(), createThreadMemory()];
  memory[1].status[Status.tap] = tap;
  const watchdog = new Watchdog({ memory, descriptions: [ready, description] });
  const looks = Array.from({ length: 300 }, () => watchdog.lookAtStart()?.message);
  expect(looks).toEqual([...Array(299).fill(undefined), message]);
});

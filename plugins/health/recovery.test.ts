import { expect, test } from 'vitest';
import { awaitsOthers } from './recovery.ts';

const back = { up: true, failedAt: 0, passingSince: 1000, changedAt: 3000 };
const steady = { up: true, failedAt: 0, passingSince: 0, changedAt: 0 };
const failed = (failedAt) => ({ up: false, failedAt, passingSince: 0, changedAt: 0 });

test.each([
  [
    'waits for one that has not failed 2 s or more after its own first pass',
    [[back], [failed(2999)]],
    3000,
    true,
  ],
  ['does not wait for one that has', [[back], [failed(3000)]], 3000, false],
  ['does not wait for one that still fails any check', [[back], [failed(2999), failed(3000)]], 3000, false],
  ['counts from the last of its own checks to recover', [[steady, back], [failed(2999)]], 12_999, true],
  ['waits for 10 s at most', [[back], [failed(2999)]], 13_000, false],
])('a backend that is up again %s', (_, backends, now, waits) => {
  expect(awaitsOthers(backends, now)).toBe(waits);
});

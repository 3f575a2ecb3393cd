import { expect, test } from 'vitest';
import { findFreeRange } from './address-space.ts';

const GB = 2 ** 30;
const mapsWith = (...gigabytes) =>
  [0.01, ...gigabytes, 2 ** 16]
    .map((at) => Math.round(at * GB))
    .map((at) => `${at.toString(16)}-${(at + 4096).toString(16)} rw-p 00000000 00:00 0`)
    .join('\n');

test.each([
  [[], 4],
  [[140], 4],
  [[139.5], 140],
  [[20, 100, 300], 101],
  [[130, 260, 375], 376],
  [[130, 260, 376], undefined],
])('with pages at %j GB, 136 GB below 512 start at %s', (pages, start) => {
  expect(findFreeRange(mapsWith(...pages), 136 * GB, 512 * GB)).toBe(start && start * GB);
});

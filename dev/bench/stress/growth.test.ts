import { expect, test } from 'vitest';
import { growthOf } from './growth.ts';

const series = (value) => Array.from({ length: 60 }, (_, i) => value(i));

test('warming up and a sawtooth are not growth', () => {
  expect(growthOf(series((i) => Math.min(i, 10) + (i % 5)))).toEqual({ before: 10, after: 10 });
});

test('a leak shows under a sawtooth', () => {
  expect(growthOf(series((i) => i + 100 * (i % 5)))).toEqual({ before: 15, after: 45 });
});

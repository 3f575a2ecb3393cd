import { expect, test } from 'vitest';
import { ratioOf, spreadOf } from './statistics.ts';

test('quartiles are taken in numeric order, between neighbours where need be', () => {
  expect(spreadOf([100, 9, 20, 1, 30])).toEqual({ low: 9, median: 20, high: 30 });
  expect(spreadOf([4, 8])).toEqual({ low: 5, median: 6, high: 7 });
  expect(spreadOf([3])).toEqual({ low: 3, median: 3, high: 3 });
});

test('a ratio is the median of each round, not a ratio of medians', () => {
  expect(ratioOf([5, 10, 9], [10, 20, 9]).median).toBe(0.5);
});

import { expect, test } from 'vitest';
import { capacity, formatRate, rate } from './rates.ts';

test.each([
  ['10Gbps', 10e9],
  [' 2.5 gbit/s ', 2.5e9],
  ['100G', 100e9],
  ['500MBPS', 500e6],
  ['1e3bps', 1000],
  [0, 0],
])('%j is a rate', (text, bits) => expect(rate.parse(text)).toBe(bits));

test.each([
  [40, /no unit/],
  ['10GB/s', /bytes/],
  ['-1Gbps', /must be a rate/],
  ['1e999bps', /must be a rate/],
  ['0Gbps', /from 1bps/],
])('%j is no capacity', (text, message) =>
  expect(capacity.safeParse(text).error.issues[0].message).toMatch(message),
);

test('a rate is shown to three digits', () => {
  expect([0, 999, 999_900, 12_345e6].map(formatRate)).toEqual(['0 bps', '999 bps', '1 Mbps', '12.3 Gbps']);
});

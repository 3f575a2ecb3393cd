import fc from 'fast-check';
import { expect, test } from 'vitest';
import { portPrefixes } from './xdp-rules.ts';

test('prefixes tile a range of ports exactly', () => {
  const port = fc.integer({ min: 0, max: 65_535 });
  const tiles = fc.property(port, port, (a, b) => {
    let next = Math.min(a, b);
    for (const [first, bits] of portPrefixes({ first: next, last: Math.max(a, b) })) {
      expect([first, first % 2 ** (16 - bits)]).toEqual([next, 0]);
      next += 2 ** (16 - bits);
    }
    expect(next).toBe(Math.max(a, b) + 1);
  });
  fc.assert(tiles, { seed: 1 });
  expect([...portPrefixes({ first: 0, last: 65_535 })]).toEqual([[0, 0]]);
});

import fc from 'fast-check';
import { expect, test } from 'vitest';
import { addressFromBytes, prefixContains, prefixOf } from '../address.ts';
import { PrefixMap } from './prefix-map.ts';

test.each([4, 16])('matches addresses of %i bytes as a search of every prefix does', (size) => {
  // Addresses that differ in one bit share long prefixes.
  const address = fc.nat(8 * size - 1).map((bit) => {
    const bytes = new Uint8Array(size).fill(0xa5);
    bytes[bit >> 3] ^= 0x80 >> (bit & 7);
    return addressFromBytes(bytes);
  });
  const prefix = fc.tuple(address, fc.nat(8 * size)).map(([base, length]) => prefixOf(base, length));
  const property = fc.property(fc.array(prefix), address, (prefixes, probe) => {
    const [longest] = prefixes
      .filter((one) => prefixContains(one, probe))
      .sort((a, b) => b.length - a.length);
    expect(PrefixMap.of(prefixes).match(probe.family, probe.bytes)?.text).toBe(longest?.text);
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

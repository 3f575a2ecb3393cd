import fc from 'fast-check';
import { expect, test } from 'vitest';
import { addressFromBytes, addressWords, prefixContains, prefixOf } from '../platform/address.ts';
import { buildPrefixSet, prefixSetHas } from './prefix-set.ts';

// Few distinct bytes, so that prefixes often nest and touch.
const address = fc
  .constantFrom(4, 16)
  .chain((length) => fc.array(fc.constantFrom(0, 0, 0, 0x80, 0xff), { minLength: length, maxLength: length }))
  .map((bytes) => addressFromBytes(Uint8Array.from(bytes)));
const prefix = fc
  .tuple(address, fc.nat(128))
  .map(([at, bits]) => prefixOf(at, bits % (8 * at.bytes.length + 1)));

test('it agrees with a search of every prefix', () => {
  const agrees = fc.property(fc.array(prefix, { maxLength: 12 }), fc.array(address), (prefixes, others) => {
    const set = buildPrefixSet({ allocate: (length) => new Int32Array(length) }, prefixes);
    for (const probe of [...others, ...prefixes.map((each) => each.address)]) {
      const expected = prefixes.some((each) => prefixContains(each, probe));
      expect(prefixSetHas(set, probe.family, addressWords(probe), 0)).toBe(expected);
    }
  });
  fc.assert(agrees, { seed: 1, numRuns: 200 });
});

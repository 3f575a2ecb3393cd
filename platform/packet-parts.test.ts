import fc from 'fast-check';
import { expect, test } from 'vitest';
import { addressFromBytes, addressWords, parsePrefix, prefixContains, prefixOf } from './address.ts';
import { onesSum } from './checksum.ts';
import { updateChecksum, updateUdpChecksum } from './checksum-update.ts';
import { HashTable } from './hash-table.ts';
import { buildPrefixTable, prefixTableGet } from './prefix-table.ts';

const memory = { allocate: (length) => new Int32Array(length) };
const word = fc.oneof(fc.integer(), fc.constantFrom(0, -1, 0xffff, 0xffff0000));

test('an updated checksum equals one that is computed afresh', () => {
  const property = fc.property(word, word, word, fc.constantFrom(2, 4), (other, before, after, bytes) => {
    const view = new DataView(new ArrayBuffer(12));
    const field = (value) => (bytes === 2 ? value & 0xffff : value);
    const fresh = () => onesSum(view, 2, 10) ^ 0xffff;
    // No IP header or pseudo-header is all zeros.
    view.setUint16(2, 0x4500);
    view.setInt32(4, other);
    view.setInt32(8, field(before));
    view.setUint16(0, fresh());
    view.setInt32(8, field(after));
    updateChecksum(view, 0, field(before), field(after));
    return view.getUint16(0) === fresh();
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
});

test.each([
  ['the example of RFC 1624', updateChecksum, 0xdd2f, 0],
  ['a UDP checksum that comes out as 0', updateUdpChecksum, 0xdd2f, 0xffff],
  ['UDP with no checksum', updateUdpChecksum, 0, 0],
  ['a UDP checksum of 0xffff', updateUdpChecksum, 0xffff, 0x22d0],
])('%s', (_, update, checksum, expected) => {
  const view = new DataView(new ArrayBuffer(2));
  view.setUint16(0, checksum);
  update(view, 0, 0x5555, 0x3285);
  expect(view.getUint16(0)).toBe(expected);
});

test('a prefix table gives the value of the longest prefix', () => {
  // Few distinct bytes, so that prefixes nest, touch, and reach both ends of the address space.
  const byte = fc.constantFrom(0, 0x7f, 0x80, 0xff);
  const address = fc
    .tuple(fc.constantFrom(4, 16), byte, byte, byte)
    .map(([length, first, middle, last]) =>
      addressFromBytes(Uint8Array.of(first, ...Array(length - 2).fill(middle), last)),
    );
  const prefix = fc
    .tuple(address, fc.nat(128))
    .map(([one, bits]) => prefixOf(one, bits % (8 * one.bytes.length + 1)));
  const lists = [fc.array(prefix, { maxLength: 30, size: 'max' }), fc.array(address)];
  const property = fc.property(...lists, (prefixes, addresses) => {
    const entries = prefixes.map((each, value) => ({ prefix: each, value }));
    const table = buildPrefixTable(memory, entries);
    const byLength = entries.toSorted((a, b) => a.prefix.length - b.prefix.length);
    return [...addresses, ...prefixes.slice(0, 3).map((each) => each.address)].every((one) => {
      const found = prefixTableGet(table, one.family, Int32Array.of(9, ...addressWords(one), -1, -1, -1), 1);
      return found === (byLength.findLast((each) => prefixContains(each.prefix, one))?.value ?? -1);
    });
  });
  fc.assert(property, { seed: 1, numRuns: 150 });
});

test('a hash table acts as a Map of limited size, whose entries never move', () => {
  const steps = fc.array(fc.tuple(fc.constantFrom('add', 'add', 'find', 'remove'), fc.nat(15)), {
    maxLength: 80,
    size: 'max',
  });
  const property = fc.property(fc.integer({ min: 1, max: 12 }), steps, (capacity, list) => {
    const table = new HashTable({ capacity, keyWords: 2 });
    const model = new Map();
    return list.every(([step, n]) => {
      const key = Int32Array.of(7, n >> 2, -(n & 3));
      const entry = step === 'add' ? table.add(key, 1) : table.find(key, 1);
      if (step === 'add' && !model.has(n) && model.size < capacity) {
        if (!(entry >= 0 && entry < capacity) || [...model.values()].includes(entry)) return false;
        model.set(n, entry);
      }
      if (entry !== (model.get(n) ?? -1)) return false;
      if (step === 'remove') {
        table.remove(entry);
        table.remove(entry);
        model.delete(n);
      }
      return table.size === model.size && table.isUsed(entry) === model.has(n);
    });
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test('sizes and values that a table cannot hold are refused', () => {
  expect(() => new HashTable({ capacity: 0, keyWords: 1 })).toThrow('capacity must be a whole number from 1');
  expect(() => new HashTable({ capacity: 1, keyWords: 1.5 })).toThrow(
    'keyWords must be a whole number from 1',
  );
  const entries = [{ prefix: parsePrefix('192.0.2.0/24'), value: -1 }];
  expect(() => buildPrefixTable(memory, entries)).toThrow('the value of 192.0.2.0/24 must be');
});

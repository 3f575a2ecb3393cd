import fc from 'fast-check';
import { expect, test } from 'vitest';
import { allocateTable, Entry, FlowTable, MISSING } from './flow-table.ts';

const tableOf = (family, capacity) =>
  new FlowTable(allocateTable(family, capacity, Int32Array.of(1, 2, 3), (length) => new Int32Array(length)));

test.each([
  [4, 32],
  [6, 64],
])('an IPv%d flow takes at most %d bytes', (family, bytes) => {
  expect(tableOf(family, 100_000).words.byteLength).toBeLessThanOrEqual(100_000 * bytes);
});

test.each([4, 6])('an IPv%d table behaves as a map through inserts and sweeps', (family) => {
  const rounds = fc.array(
    fc.record({ add: fc.array(fc.nat(400), { maxLength: 150, size: 'max' }), remove: fc.nat(3) }),
    { maxLength: 12 },
  );
  const property = fc.property(fc.integer({ min: 1, max: 200 }), rounds, (capacity, steps) => {
    const table = tableOf(family, capacity);
    const model = new Set();
    const out = new Int32Array(2);
    const destination = Int32Array.of(9, 9, 9, 9);
    const keyOf = (n) => Int32Array.of(n, 0, 0, n);
    const hashOf = (n) => table.hash(keyOf(n), 0, destination, 0, 80);
    for (const { add, remove } of steps) {
      for (const n of add) {
        if (table.find(hashOf(n), keyOf(n), destination, 0, 80, 6) !== MISSING) continue;
        const added = table.insert(hashOf(n), keyOf(n), destination, 0, 80, (n << 8) | 6, n);
        expect(added).toBe(model.size < capacity);
        if (added) model.add(n);
      }
      table.sweep(0, table.bucketCount, (stamp) => (stamp >> 8) % 4 === remove);
      for (const n of model) if (n % 4 === remove) model.delete(n);
      const held = [];
      for (let n = 0; n <= 400; n++)
        if (table.read(keyOf(n), destination, 0, 80, 6, out)) held.push(out[Entry.backend]);
      expect(held).toEqual([...model].sort((a, b) => a - b));
      expect(table.size).toBe(model.size);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 60 });
});

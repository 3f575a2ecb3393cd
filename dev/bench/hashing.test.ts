import { expect, test } from 'vitest';
import { equalBackends } from './backends.ts';
import { disruption, kargerHash, maglevHash, overprovision, rendezvousHash } from './hashing.ts';

const members = equalBackends(20);

test.each([kargerHash, rendezvousHash])("removing a backend moves only that backend's slots", (method) => {
  const [before, after] = [members, members.slice(0, -1)].map((some) => method(some, 2003));
  expect(new Set(before).size).toBe(20);
  expect(before.filter((index, slot) => index !== after[slot])).toEqual(
    before.filter((index) => index === 19),
  );
});

test('overprovision and disruption are percentages of the table', () => {
  expect(overprovision(maglevHash, members, 2003)).toBeCloseTo(100 * (101 / 100.15 - 1));
  expect(disruption(members, 2003, 0, 1)).toBe(0);
  expect(disruption(members, 2003, 19, 2)).toBeCloseTo(95, 0);
});

import { expect, test } from 'vitest';
import { parseAddress } from '../../runtime/api.ts';
import { backendFor } from './mapping.ts';

const slots = Array.from({ length: 65_521 }, (_, slot) => slot);

// From a second program, written from the README: if one fails, mend the code and leave the value.
test.each([
  ['198.51.100.7', true, 0, 10742],
  ['198.51.100.7', true, 4_000_000_000, 465],
  ['198.51.100.7', false, 0, 62773],
  ['198.51.100.7', false, 4_000_000_000, 1446],
  ['2001:db8:c::7', true, 0, 12896],
  ['2001:db8:c::7', true, 4_000_000_000, 53157],
  ['2001:db8:c::7', false, 0, 41098],
  ['2001:db8:c::7', false, 4_000_000_000, 51133],
])('%s, with ports %s and seed %d, gets slot %d', (client, withPorts, seed, slot) => {
  const source = parseAddress(client);
  const flow = { source, destination: source, sourcePort: 40_000, destinationPort: 80, protocol: 6 };
  expect(backendFor({ table: { slots, digest: '' }, withPorts, seed } as never, flow)).toBe(slot);
});

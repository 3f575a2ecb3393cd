import { expect, test } from 'vitest';
import { parseAddress } from '../../runtime/api.ts';
import { recordingLog } from './fixtures.ts';
import { realSurroundings } from './surroundings.ts';

const idOf = (...own) => realSurroundings(recordingLog([])).defaultRouterId(own.map(parseAddress));

test('an IPv4 address is the router ID, wherever it is listed', () => {
  expect([idOf('192.0.2.11', '2001:db8::1'), idOf('2001:db8::1', '192.0.2.11')]).toEqual([
    0xc000020b, 0xc000020b,
  ]);
});

test('addresses that differ in any byte give different IDs, each of which could be a host', () => {
  const addresses = Array.from({ length: 250 }, (_, i) => (i + 1).toString(16)).flatMap((part) => [
    `2001:db8:${part}::2`,
    `2001:db8::${part}:0:0:2`,
    `2001:db8::5054:ff:fe12:${part}`,
    `2001:db8:0:${part}::`,
  ]);
  const ids = [...addresses, '240.0.0.1'].map((address) => idOf(address));
  expect(new Set(ids).size).toBe(ids.length);
  expect(ids.map((id) => id >>> 24).filter((first) => first === 0 || first === 127 || first >= 224)).toEqual(
    [],
  );
});

test('a machine has the same ID at every start', () => {
  expect(idOf('2001:db8::2')).toBe(idOf('2001:db8::2'));
});

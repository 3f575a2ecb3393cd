import { expect, test } from 'vitest';
import { addressFromBytes, parseAddress, parsePrefix } from './address.ts';

test.each(['::ffff:198.51.100.1', ' ::FFFF:C633:6401', '0:0:0:0:0:ffff:198.51.100.1', '0::ffff:c633:6401'])(
  '%j is an IPv4 address',
  (text) => {
    expect(parseAddress(text)).toEqual(parseAddress('198.51.100.1'));
    expect(parsePrefix(text)).toEqual(parsePrefix('198.51.100.1/32'));
  },
);

test.each([
  ['::198.51.100.1', '::c633:6401'],
  ['64:ff9b::198.51.100.1', '64:ff9b::c633:6401'],
  ['::ffff:0:198.51.100.1', '::ffff:0:c633:6401'],
  ['1::ffff:198.51.100.1', '1::ffff:c633:6401'],
])('%s is an IPv6 address', (text, canonical) => {
  expect(parseAddress(text)).toMatchObject({ family: 6, text: canonical });
});

test.each([
  ['::ffff:198.51.100.1/128', '198.51.100.1/32'],
  ['::ffff:198.51.100.0/120', '198.51.100.0/24'],
  ['::ffff:0:0/96', '::ffff:0:0/96'],
  ['::fffe:0:0/95', '::fffe:0:0/95'],
  ['::/0', '::/0'],
])('%s is the prefix %s', (text, canonical) => {
  expect(parsePrefix(text).text).toBe(canonical);
});

test.each([
  ['::ffff:198.51.100.0/24', 'Use 96 to 128, or write the address as 198.51.100.0'],
  ['::ffff:198.51.100.0/129', 'Use 96 to 128'],
  ['::ffff:198.51.100.1/120', 'Write 198.51.100.0/24 or 198.51.100.1'],
  ['::ffff:198.51.100.01', 'is not an IP address'],
  ['198.51.100.0/33', /Use 0 to 32$/],
])('%s is refused', (text, message) => {
  expect(() => parsePrefix(text)).toThrow(message);
});

test("a packet's sixteen bytes stay IPv6", () => {
  expect(addressFromBytes(Buffer.from('00000000000000000000ffffc6336401', 'hex')).family).toBe(6);
});

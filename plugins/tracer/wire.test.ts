import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { parseAddress } from '../../runtime/api.ts';
import { parseMark, parseReport, writeMark, writeReport } from './wire.ts';

const KEY = 'a key that is long enough';
const id = '000102030405060708090a0b0c0d0e0f';
const mark = { id, piece: 1, receiver: parseAddress('192.0.2.7'), port: 0x1234 };
const hop = { id, piece: 0, balancer: 'lb', addresses: [], thread: 0, outcome: 'passed' };

test('a mark is laid out as the README says', () => {
  const fields = ['4d41474c45565452', '01', '00', '01', '04', '1234', '0000', 'c0000207'.padEnd(32, '0'), id];
  expect(writeMark(mark, undefined).toString('hex')).toBe(fields.join('') + '00'.repeat(32));
});

describe.each([
  ['mark', mark, writeMark, parseMark],
  ['report', hop, writeReport, parseReport],
])('a %s', (_, message, write, parse) => {
  test('is read with the same key, or by a reader that has none', () => {
    expect(parse(write(message, KEY), KEY)).toEqual(message);
    expect(parse(write(message, KEY), undefined)).toEqual(message);
    expect(parse(write(message, undefined), KEY)).toBe('unsigned');
    expect(parse(write(message, `${KEY}!`), KEY)).toBe('bad-signature');
    expect(parse(write(message, KEY).fill(2, 8, 9), KEY)).toBe('unknown-version');
  });

  test('is refused once any bit has changed, or any byte is missing', () => {
    const bytes = write(message, KEY);
    for (let bit = 0; bit < 8 * bytes.length; bit++) {
      const changed = Buffer.from(bytes);
      changed[bit >> 3] ^= 1 << (bit & 7);
      expect(parse(changed, KEY)).toBeTypeOf('string');
      expect(parse(bytes.subarray(0, bit >> 3), KEY)).toBeTypeOf('string');
    }
  });

  test('with any bytes in it throws nothing', () => {
    const damage = fc.property(fc.nat(60), fc.uint8Array({ maxLength: 15 }), (at, noise) => {
      const bytes = write(message, undefined);
      bytes.set(noise, at);
      expect(parse(bytes, undefined)).toBeDefined();
      expect(parse(noise, undefined)).toBe('malformed');
    });
    fc.assert(damage, { seed: 1, numRuns: 300 });
  });
});

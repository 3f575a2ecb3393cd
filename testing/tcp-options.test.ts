import { expect, test } from 'vitest';
import { decode, tcp } from './public.ts';

const ends = { from: '192.0.2.1', to: '203.0.113.10' };

test('TCP options lie between the header and the payload, padded to whole words', () => {
  const options = { mss: 1460, sackPermitted: true, timestamps: [0xfffffffe, 2], windowScale: 7 };
  const { tcpOptions, payload, checksumsValid } = decode(
    tcp({ ...ends, ...options, tcpOptions: [1, 1], payload: 'hello' }),
  );
  expect(tcpOptions.toString('hex')).toBe(
    '020405b4 0402 080afffffffe00000002 030307 0101 000000'.replaceAll(' ', ''),
  );
  expect([`${payload}`, checksumsValid]).toEqual(['hello', true]);
  expect(decode(tcp(ends))).not.toHaveProperty('tcpOptions');
});

test('options that do not fit the header are refused', () => {
  expect(() => tcp({ ...ends, mss: 1460, tcpOptions: new Uint8Array(37) })).toThrow(
    '40 bytes of options, not 41',
  );
});

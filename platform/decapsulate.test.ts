import fc from 'fast-check';
import { expect, test } from 'vitest';
import { mergeEcn, unwrapGre, unwrapGue, unwrapIpv4, unwrapIpv6 } from './decapsulate.ts';
import { gre, udp } from './packets.ts';

const ENDS = [
  { from: '192.0.2.1', to: '203.0.113.10' },
  { from: '2001:db8::1', to: '2001:db8:f::10' },
];
const frame = udp({ ...ENDS[0], payload: 'odd' });
const packet = frame.subarray(14);
const behind = (...header) => Buffer.concat([Buffer.from(header), packet]);

test('ECN follows figure 4 of RFC 6040, and leaves DSCP and checksum right', () => {
  // By inner field, then outer: Not-ECT, ECT(1), ECT(0), CE.
  const results = [
    [0, 0, 0, 'drop'],
    [1, 1, 1, 3],
    [2, 1, 2, 3],
    [3, 3, 3, 3],
  ];
  for (const ends of ENDS) {
    const build = (ecn) => udp({ ...ends, trafficClass: 0xb8 | ecn }).subarray(14);
    for (const [inner, row] of results.entries()) {
      for (const [outer, result] of row.entries()) {
        const merged = build(inner);
        expect(mergeEcn(merged, 0x44 | outer) ? merged : 'drop').toEqual(
          result === 'drop' ? result : build(result),
        );
      }
    }
  }
});

test('GRE with a bad checksum, version, routing bit or inner type is refused', () => {
  const summed = gre(frame, { ...ENDS[0], checksum: true }).subarray(34);
  expect(unwrapGre(summed)).toEqual(packet);
  summed[summed.length - 1] ^= 1;
  for (const bad of [
    summed,
    behind(0, 1, 8, 0),
    behind(0x40, 0, 8, 0),
    behind(0x08, 0, 8, 0),
    behind(0x04, 0, 8, 0),
    behind(0, 0, 0x86, 0xdd),
    behind(0, 0, 0x65, 0x58),
  ]) {
    expect(unwrapGre(bad)).toBeUndefined();
  }
});

test('GUE skips surplus space, and refuses control messages, flags and other variants', () => {
  expect(unwrapGue(behind(1, 4, 0, 0, 9, 9, 9, 9))).toEqual(packet);
  for (const bad of [
    behind(0x20, 4, 0, 0),
    behind(0, 4, 0x80, 0),
    behind(0x80, 4, 0, 0),
    behind(0, 6, 0, 0),
  ]) {
    expect(unwrapGue(bad)).toBeUndefined();
  }
});

test('bytes past the inner packet are left out, and a short one is refused', () => {
  expect(unwrapIpv4(Buffer.concat([packet], 100))).toEqual(packet);
  expect(unwrapIpv4(packet.subarray(0, -1))).toBeUndefined();
});

test('an IPv4 packet with no TTL left is refused', () => {
  const [v4, v6] = ENDS.map((ends) => udp({ ...ends, ttl: 0 }).subarray(14));
  expect([unwrapIpv4(v4), unwrapIpv6(v6)]).toEqual([undefined, v6]);
});

test('any bytes give a whole IP header or nothing', () => {
  const byte = fc.oneof(fc.constantFrom(0, 0, 4, 8, 0x45, 0x60, 0xb0), fc.nat(255));
  const property = fc.property(fc.array(byte, { maxLength: 80, size: 'max' }), (bytes) =>
    [unwrapGre, unwrapGue, unwrapIpv4, unwrapIpv6].every(
      (unwrap) => (unwrap(Buffer.from(bytes))?.length ?? 20) >= 20,
    ),
  );
  fc.assert(property, { seed: 1, numRuns: 2000 });
});

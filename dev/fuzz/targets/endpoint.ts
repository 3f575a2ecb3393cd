// A step is the outer traffic class, and what follows a tunnel's outer header. Each tunnel gets to read it.
import assert from 'node:assert/strict';
import { mergeEcn, unwrapGre, unwrapGue, unwrapIpv4, unwrapIpv6 } from '../../../platform/decapsulate.ts';
import { gre, gue, ipip, tcp } from '../../../platform/packets.ts';
import { checksum } from '../../../platform/packets-ip.ts';
import { repairGre, repairPacket } from '../repair-packet.ts';
import { step, type Target } from '../target.ts';

const ends = { from: '192.0.2.11', to: '10.0.0.1' };
const OUTER_HEADERS = 14 + 20;
const UDP_HEADER = 8;
const inner = [
  tcp({ from: '198.51.100.7', to: '203.0.113.10', trafficClass: 2 }),
  tcp({ from: '2001:db8:c::7', to: '2001:db8:f::10', trafficClass: 1 }),
];

export const target: Target = {
  seeds: inner
    .flatMap((frame) => [
      gre(frame, { ...ends, checksum: true, key: 1, sequence: 2 }),
      ipip(frame, ends),
      gue(frame, ends).subarray(UDP_HEADER),
    ])
    .map((frame) => [step(3, frame.subarray(OUTER_HEADERS))]),
  longest: 2048,
  repair: (bytes) => ([4, 6].includes(bytes[1] >> 4) ? repairPacket : repairGre)(bytes.subarray(1)),
  run([bytes]) {
    for (const unwrap of [unwrapGre, unwrapGue, unwrapIpv4, unwrapIpv6]) {
      const packet = unwrap(Buffer.from(bytes.subarray(1)));
      if (!packet) continue;
      const isIpv4 = packet[0] >> 4 === 4;
      const length = isIpv4 ? packet.readUInt16BE(2) : 40 + packet.readUInt16BE(4);
      assert.equal(packet.length, length, 'a packet is not as long as its header says');
      const sum = checksum(packet.subarray(0, 20)) % 0xffff;
      mergeEcn(packet, bytes[0]);
      if (isIpv4) assert.equal(checksum(packet.subarray(0, 20)) % 0xffff, sum, 'a mark spoilt the checksum');
    }
  },
};

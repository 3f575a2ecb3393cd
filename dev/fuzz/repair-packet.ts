// Makes a mutated packet's lengths and checksums right again, down through its tunnels.

import { checksum, words } from '../../platform/packets-ip.ts';
import { IpProtocol } from '../../platform/wire.ts';

const EXTENSIONS: readonly number[] = [
  IpProtocol.hopByHop,
  IpProtocol.routing,
  IpProtocol.destinationOptions,
];

function seal(bytes: Buffer, field: number, pseudoHeader: Buffer = Buffer.of()): void {
  if (field + 2 > bytes.length) return;
  bytes.writeUInt16BE(0, field);
  bytes.writeUInt16BE(checksum(Buffer.concat([pseudoHeader, bytes])), field);
}

export function repairGre(body: Buffer): void {
  const options = [0x80, 0x20, 0x10].filter((bit) => body[0] & bit);
  repairPacket(body.subarray(4 + 4 * options.length));
  if (body[0] & 0x80) seal(body, 4);
}

/** The balancer checks no TCP, UDP or SCTP checksum, so those stay. */
export function repairPacket(packet: Buffer): void {
  const isIpv4 = packet[0] >> 4 === 4;
  if (packet.length < (isIpv4 ? 20 : 40)) return;
  let at = isIpv4 ? 4 * (packet[0] & 15) : 40;
  let protocol = packet[isIpv4 ? 9 : 6];
  packet.writeUInt16BE(isIpv4 ? packet.length : packet.length - 40, isIpv4 ? 2 : 4);
  if (isIpv4) seal(packet.subarray(0, at), 10);
  for (; !isIpv4 && EXTENSIONS.includes(protocol); at += 8 + 8 * packet[at + 1]) protocol = packet[at];
  if (!(at >= 20)) return;

  const body = packet.subarray(at);
  if (protocol === IpProtocol.gre) repairGre(body);
  else if (protocol === IpProtocol.ipv4 || protocol === IpProtocol.ipv6) repairPacket(body);
  else if (protocol === IpProtocol.icmp) seal(body, 2);
  else if (protocol === IpProtocol.icmpv6 && !isIpv4)
    seal(body, 2, Buffer.concat([packet.subarray(8, 40), words(protocol, body.length)]));
}

export function repairFrame(frame: Buffer): void {
  let at = 12;
  while (frame[at] === 0x81 || frame[at] === 0x88) at += 4;
  repairPacket(frame.subarray(at + 2));
}

// The frames with which a packet thread tests its taps: see core/forward/self-test.ts.

import type { Vip } from '../../core/config/model.ts';
import type { PlannedVip } from '../../core/control/api.ts';
import { type Address, parseAddress } from '../../platform/address.ts';
import { onesSum } from '../../platform/checksum.ts';
import {
  ETHERNET_TYPE,
  EtherType,
  HeaderBytes,
  IpProtocol,
  Ipv4Field,
  Ipv6Field,
  TCP_DATA_OFFSET,
  TcpFlag,
  TTL,
} from '../../platform/wire.ts';

const MOST_VIPS = 4;
/** From the ranges for testing network devices (RFC 2544 and RFC 5180). */
const CLIENTS = { 4: parseAddress('198.19.255.254'), 6: parseAddress('2001:2::fffe') };
const CLIENT_PORT = 61_001;
const UDP_LENGTH = 4;
const PAYLOAD_BYTES = 64;

function addressIn({ match }: Vip): Address {
  if (match.kind === 'prefix') return match.prefix.address;
  const { suffix, group } = match;
  const { address } =
    group.prefixes.find((each) => each.address.family === suffix.family) ?? group.prefixes[0];
  return { ...address, bytes: address.bytes.map((byte, i) => byte | suffix.bytes[i]) };
}

/** Its transport checksum is left 0, as nothing on the way reads it and the frame never leaves. */
function frameTo(vip: Vip, tcpFlags: number, payloadBytes: number): Uint8Array {
  const to = addressIn(vip);
  const [name] = vip.protocols;
  const ip = HeaderBytes.ethernet;
  const transport = ip + (to.family === 4 ? HeaderBytes.ipv4 : HeaderBytes.ipv6);
  const frame = new Uint8Array(transport + HeaderBytes[name] + payloadBytes);
  const view = new DataView(frame.buffer);
  view.setUint16(ETHERNET_TYPE, to.family === 4 ? EtherType.ipv4 : EtherType.ipv6);
  frame.set([...CLIENTS[to.family].bytes, ...to.bytes], transport - 2 * to.bytes.length);
  if (to.family === 4) {
    frame[ip] = 0x45;
    view.setUint16(ip + Ipv4Field.length, frame.length - ip);
    frame.set([TTL, IpProtocol[name]], ip + Ipv4Field.ttl);
    view.setUint16(ip + Ipv4Field.checksum, ~onesSum(view, ip, HeaderBytes.ipv4));
  } else {
    frame[ip] = 0x60;
    view.setUint16(ip + Ipv6Field.length, frame.length - transport);
    frame.set([IpProtocol[name], TTL], ip + Ipv6Field.nextHeader);
  }
  view.setUint32(transport, (CLIENT_PORT << 16) | Math.max(1, vip.ports[0].first));
  if (name === 'tcp') view.setUint16(transport + TCP_DATA_OFFSET, 0x5000 | tcpFlags);
  if (name === 'udp') view.setUint16(transport + UDP_LENGTH, frame.length - transport);
  return frame;
}

/** An opening packet and one with data, for each of a few VIPs that serve. */
export function testFramesFor(vips: readonly PlannedVip[]): Uint8Array[] {
  return vips
    .filter(({ members }) => members.length > 0)
    .slice(0, MOST_VIPS)
    .flatMap(({ config }) => [frameTo(config, TcpFlag.syn, 0), frameTo(config, TcpFlag.ack, PAYLOAD_BYTES)]);
}

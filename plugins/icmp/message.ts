// The layout of ICMP (RFC 792) and ICMPv6 (RFC 4443), and the headers of an answer.
import {
  type Batch,
  EtherType,
  FragmentBits,
  HeaderBytes,
  IpProtocol,
  Ipv4Field,
  Ipv6Field,
  onesSum,
  type Pipeline,
} from 'maglev-lb';

/** The hop limit of the messages that this plugin writes. */
const TTL = 64;

export enum IcmpField {
  type = 0,
  code = 1,
  checksum = 2,
  /** An echo's identifier and sequence number, or an MTU. */
  rest = 4,
  /** An echo's data, or the quoted packet. */
  body = 8,
}

export enum Icmp4Type {
  echoReply = 0,
  unreachable = 3,
  echo = 8,
  timeExceeded = 11,
  parameterProblem = 12,
}

export enum Icmp6Type {
  tooBig = 2,
  /** Every lower type is an error. */
  echo = 128,
  echoReply = 129,
}

export function icmpProtocol(family: number): number {
  return family === 4 ? IpProtocol.icmp : IpProtocol.icmpv6;
}

export function ipHeaderBytes(family: number): number {
  return family === 4 ? HeaderBytes.ipv4 : HeaderBytes.ipv6;
}

/** Source quench and redirect are left out: one is obsolete, and the other is only for the sender's link. */
export function isErrorType(family: number, type: number): boolean {
  if (family === 6) return type < Icmp6Type.echo;
  return (
    type === Icmp4Type.unreachable || type === Icmp4Type.timeExceeded || type === Icmp4Type.parameterProblem
  );
}

function isOneHost(family: number, words: Int32Array, at: number): boolean {
  const first = words[at];
  const top = first >>> 24;
  if (family === 4) return top !== 0 && top !== 127 && top >> 4 !== 0xe && first !== -1;
  return top !== 0xff && (first | words[at + 1] | words[at + 2] | (words[at + 3] & ~1)) !== 0;
}

/**
 * Whether the packet went from one host to one other, as it must to be answered from its destination
 * (RFC 1122, section 3.2.2, and RFC 4443, section 2.2).
 */
export function isUnicast({ family, source, destination }: Batch, i: number): boolean {
  return isOneHost(family[i], source, 4 * i) && isOneHost(family[i], destination, 4 * i);
}

export function mayBeSplit({ view, network, family }: Batch, i: number): boolean {
  return (
    family[i] === 4 && (view.getUint16(network[i] + Ipv4Field.fragment) & FragmentBits.ipv4DontFragment) === 0
  );
}

export function writeIpv4Checksum(view: DataView, at: number, headerBytes: number): void {
  view.setUint16(at + Ipv4Field.checksum, 0);
  view.setUint16(at + Ipv4Field.checksum, ~onesSum(view, at, headerBytes));
}

/** An Ethernet header for `pipeline.parse` to read. The MACs are written when the frame leaves. */
export function writeBlankEthernet({ bytes, view }: Batch, frame: number, family: number): void {
  bytes.fill(0, frame, frame + HeaderBytes.ethernet);
  view.setUint16(frame + HeaderBytes.ethernet - 2, family === 4 ? EtherType.ipv4 : EtherType.ipv6);
}

/** The sum of a message under the IP header at `ip`, with IPv6's pseudo-header. */
export function messageSum(view: DataView, family: number, ip: number, at: number, length: number): number {
  const pseudo = family === 4 ? 0 : onesSum(view, ip + Ipv6Field.source, 32, IpProtocol.icmpv6 + length);
  return onesSum(view, at, length, pseudo);
}

/** Gives the id of the next IPv4 answer. */
export type NextId = () => number;

/**
 * Balancers share the VIP's address and no counter, so a live one draws its ids at random. Off the network they
 * count up, so that a replay gives the same bytes each time.
 */
export function createIds(isOffline: boolean, { thread, threads }: Pipeline): NextId {
  if (!isOffline) return () => (Math.random() * 0x10000) | 0;
  let id = thread;
  return () => {
    id = (id + threads) & 0xffff;
    return id;
  };
}

/**
 * Finishes the message at `at` as an answer to packet `i`: writes its checksum, and every byte of the
 * Ethernet and IP headers before it. Returns where the frame starts.
 */
export function addressAnswer(
  batch: Batch,
  i: number,
  at: number,
  length: number,
  trafficClass: number,
  nextId: NextId,
): number {
  const { view, source, destination } = batch;
  const family = batch.family[i];
  const ip = at - ipHeaderBytes(family);
  if (family === 4) {
    view.setInt32(ip, ((0x4500 | trafficClass) << 16) | (HeaderBytes.ipv4 + length));
    // DF stays clear, so that a narrow link on the way back loses nothing.
    view.setInt32(ip + Ipv4Field.id, nextId() << 16);
    view.setUint16(ip + Ipv4Field.ttl, (TTL << 8) | IpProtocol.icmp);
    view.setInt32(ip + Ipv4Field.source, destination[4 * i]);
    view.setInt32(ip + Ipv4Field.destination, source[4 * i]);
    writeIpv4Checksum(view, ip, HeaderBytes.ipv4);
  } else {
    view.setInt32(ip, (6 << 28) | (trafficClass << 20));
    view.setInt32(ip + Ipv6Field.length, (length << 16) | (IpProtocol.icmpv6 << 8) | TTL);
    for (let w = 0; w < 4; w++) {
      view.setInt32(ip + Ipv6Field.source + 4 * w, destination[4 * i + w]);
      view.setInt32(ip + Ipv6Field.destination + 4 * w, source[4 * i + w]);
    }
  }
  view.setUint16(at + IcmpField.checksum, 0);
  view.setUint16(at + IcmpField.checksum, ~messageSum(view, family, ip, at, length));
  writeBlankEthernet(batch, ip - HeaderBytes.ethernet, family);
  return ip - HeaderBytes.ethernet;
}

// The packets with which a balancer asks a peer whether it works. Versions must agree on them: see README.md.
import {
  type Address,
  addressFromBytes,
  addressWords,
  flowHash,
  HashFields,
  HeaderBytes,
  hashBytes,
  IpProtocol,
  Ipv4Field,
  Ipv6Field,
  onesSum,
  type Vip,
} from 'maglev-lb';
import { scoreOf } from './peers.ts';

/** Offsets of the big-endian words in a probe's data, which end its packet. */
export enum Note {
  magic = 0,
  /** The hash, with seed 0, of the address to which the probe returns. */
  asker = 8,
  /** These three mean something only to the asker. */
  slot = 12,
  token = 16,
  service = 20,
  /** A peer that takes no fragments now sets this to 1. */
  refusal = 24,
  bytes = 28,
}
/** The text "maglev?\n". */
export enum Magic {
  high = 0x6d61676c,
  low = 0x65763f0a,
}

const FRAGMENT_OFFSET = 1024;
const HOPS = 64;
export const ICMP_BYTES = 8;
const ECHO_REQUEST = { 4: 8, 6: 128 };
/** One score in 8,192 is this high, so a peer that lists more balancers than we do still picks us. */
const HIGH_SCORE = 2 ** 31 - 2 ** 18;

/** An address and a protocol for which a peer takes fragments. */
export interface Service {
  readonly address: Address;
  readonly protocol: IpProtocol;
}

export function servicesOf({ match, protocols }: Vip): Service[] {
  const protocol = IpProtocol[protocols[0]];
  if (match.kind === 'prefix') return [{ address: match.prefix.address, protocol }];
  const { group, suffix, bits } = match;
  const prefix = group.prefixes.find(({ address }) => address.family === suffix.family);
  const bytes = prefix?.address.bytes.map((byte, i, all) => {
    const mask = (1 << Math.min(8, Math.max(0, bits - 8 * (all.length - 1 - i)))) - 1;
    return (byte & ~mask) | (suffix.bytes[i] & mask);
  });
  return bytes ? [{ address: addressFromBytes(bytes), protocol }] : [];
}

/** An address in the same 65,536 as `near`, whose fragments for the service all balancers send to `own`. */
export function sourceThatReturns(
  { address, protocol }: Service,
  near: Address,
  own: Address,
  peers: readonly Address[],
  hashSeed: number,
): Address {
  const source = addressWords(near);
  const last = source.length - 1;
  const none = new Int32Array(1);
  const flow = {
    family: Int32Array.of(address.family),
    protocol: Int32Array.of(address.family === 4 ? protocol : IpProtocol.fragment),
    source,
    destination: addressWords(address),
    sourcePort: none,
    destinationPort: none,
  };
  const ownHash = hashBytes(own.bytes, hashSeed);
  const rivals = peers.map(({ bytes }) => hashBytes(bytes, hashSeed));
  let best = { low: 0, score: -1 };
  for (let low = 0; low <= 0xffff && best.score < HIGH_SCORE; low++) {
    source[last] = (source[last] & ~0xffff) | low;
    const tuple = flowHash(flow, 0, HashFields.threeTuple, hashSeed);
    const score = scoreOf(tuple, ownHash);
    if (score > best.score && rivals.every((hash) => scoreOf(tuple, hash) <= score)) best = { low, score };
  }
  const bytes = Buffer.from(near.bytes);
  bytes.writeUInt16BE(best.low, bytes.length - 2);
  return addressFromBytes(bytes);
}

export function noteOf(asker: Address, slot: number, token: number, service: number): Buffer {
  const note = Buffer.alloc(Note.bytes);
  const words = [Magic.high, Magic.low, hashBytes(asker.bytes, 0), slot, token, service];
  for (const [i, word] of words.entries()) note.writeInt32BE(word | 0, 4 * i);
  return note;
}

function checksumOf(bytes: Buffer, initial = 0): number {
  return 0xffff - onesSum(new DataView(bytes.buffer, bytes.byteOffset), 0, bytes.length, initial);
}

function ipPacket(from: Address, to: Address, protocol: number, body: Buffer, offset = 0): Buffer {
  const header = Buffer.alloc(to.family === 4 ? HeaderBytes.ipv4 : HeaderBytes.ipv6);
  if (to.family === 4) {
    header[0] = 0x45;
    header.writeUInt16BE(header.length + body.length, Ipv4Field.length);
    header.writeUInt16BE(offset / 8, Ipv4Field.fragment);
    header.set([HOPS, protocol], Ipv4Field.ttl);
    header.set([...from.bytes, ...to.bytes], Ipv4Field.source);
    header.writeUInt16BE(checksumOf(header), Ipv4Field.checksum);
  } else {
    header[0] = 0x60;
    header.writeUInt16BE(body.length, Ipv6Field.length);
    header.set([protocol, HOPS, ...from.bytes, ...to.bytes], Ipv6Field.nextHeader);
  }
  return Buffer.concat([header, body]);
}

/** The last fragment of a datagram that has no other. */
export function fragmentProbe(from: Address, { address, protocol }: Service, note: Buffer): Buffer {
  if (address.family === 4) return ipPacket(from, address, protocol, note, FRAGMENT_OFFSET);
  const header = Buffer.alloc(HeaderBytes.ipv6Fragment);
  header[0] = protocol;
  header.writeUInt16BE(FRAGMENT_OFFSET, 2);
  return ipPacket(from, address, IpProtocol.fragment, Buffer.concat([header, note]));
}

export function pingProbe(from: Address, { address }: Service, note: Buffer): Buffer {
  const message = Buffer.concat([Buffer.alloc(ICMP_BYTES), note]);
  message[0] = ECHO_REQUEST[address.family];
  const isIpv4 = address.family === 4;
  const summed = isIpv4 ? message : Buffer.concat([from.bytes, address.bytes, message]);
  message.writeUInt16BE(checksumOf(summed, isIpv4 ? 0 : IpProtocol.icmpv6 + message.length), 2);
  return ipPacket(from, address, isIpv4 ? IpProtocol.icmp : IpProtocol.icmpv6, message);
}

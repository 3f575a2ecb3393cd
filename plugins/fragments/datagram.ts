// What a fragment says about its datagram.
import {
  type Batch,
  extensionBytes,
  FragmentBits,
  flowHash,
  HashFields,
  HeaderBytes,
  IpProtocol,
  Ipv4Field,
  Ipv6Field,
} from 'maglev-lb';

/** Words that describe a fragment. The first `KEY_WORDS` are the same in all fragments of a datagram. */
export enum Piece {
  source = 0,
  destination = 4,
  id = 8,
  /** The protocol in IPv4. In IPv6 it is -1, since fragments need not agree on one (RFC 8200 section 4.5). */
  protocol = 9,
  /** Where its data starts in the datagram. */
  start = 10,
  /** Where the next fragment starts, or 0 after the last. */
  next = 11,
  /** In a first fragment, where its fixed transport header ends in the datagram. */
  headersEnd = 12,
  words = 13,
}

export const KEY_WORDS = 10;

const IPV6_FRAGMENT_FIELD = 2;
const IPV6_FRAGMENT_ID = 4;

/** The last step of MurmurHash3: it maps the 32-bit numbers one to one, and 0 to 0. */
export function avalanche(value: number): number {
  const first = Math.imul(value ^ (value >>> 16), 0x85ebca6b | 0);
  const second = Math.imul(first ^ (first >>> 13), 0xc2b2ae35 | 0);
  return second ^ (second >>> 16);
}

/** The hash of a fragment's 3-tuple. In IPv6 the protocol counts as 44, whatever the fragment names. */
export function tupleHash(batch: Batch, i: number, seed: number): number {
  const named = batch.protocol[i];
  if (batch.family[i] === 6) batch.protocol[i] = IpProtocol.fragment;
  const hash = flowHash(batch, i, HashFields.threeTuple, seed);
  batch.protocol[i] = named;
  return hash;
}

/** The parser has walked these headers, so they are few, inside the packet, and include this one. */
function findFragmentHeader({ bytes, network }: Batch, i: number): number {
  let at = network[i] + HeaderBytes.ipv6;
  for (let type = bytes[network[i] + Ipv6Field.nextHeader]; type !== IpProtocol.fragment; ) {
    const length = extensionBytes(bytes, type, at);
    type = bytes[at];
    at += length;
  }
  return at;
}

/** Describes fragment `i` in the words of `pieces` from `p`. */
export function readPiece(batch: Batch, i: number, pieces: Int32Array, p: number): void {
  const { view } = batch;
  const network = batch.network[i];
  const isIpv4 = batch.family[i] === 4;
  for (let w = 0; w < 4; w++) {
    pieces[p + Piece.source + w] = isIpv4 && w > 0 ? 0 : batch.source[4 * i + w];
    pieces[p + Piece.destination + w] = isIpv4 && w > 0 ? 0 : batch.destination[4 * i + w];
  }

  let data = batch.transport[i];
  let start: number;
  let more: number;
  if (isIpv4) {
    const field = view.getUint16(network + Ipv4Field.fragment);
    start = 8 * (field & FragmentBits.ipv4Offset);
    more = field & FragmentBits.ipv4More;
    pieces[p + Piece.id] = view.getUint16(network + Ipv4Field.id);
    pieces[p + Piece.protocol] = batch.protocol[i];
  } else {
    const header = findFragmentHeader(batch, i);
    const field = view.getUint16(header + IPV6_FRAGMENT_FIELD);
    data = header + HeaderBytes.ipv6Fragment;
    start = field & FragmentBits.ipv6Offset;
    more = field & FragmentBits.ipv6More;
    pieces[p + Piece.id] = view.getInt32(header + IPV6_FRAGMENT_ID);
    pieces[p + Piece.protocol] = -1;
  }
  const transportBytes = batch.protocol[i] === IpProtocol.tcp ? HeaderBytes.tcp : HeaderBytes.udp;
  pieces[p + Piece.start] = start;
  pieces[p + Piece.next] = more === 0 ? 0 : start + network + batch.ipLength[i] - data;
  pieces[p + Piece.headersEnd] = batch.transport[i] - data + transportBytes;
}

/**
 * A fragment's term in its datagram's balance. Each term cancels against the next fragment's, so the sum
 * is 0 when the fragments join up from first to last. A count of bytes would take a duplicate for the
 * fragment that is missing.
 */
export function termOf(pieces: Int32Array, p: number): number {
  return (avalanche(pieces[p + Piece.next]) - avalanche(pieces[p + Piece.start])) | 0;
}

import { extensionBytes, isExtension } from '../../platform/extensions.ts';
import {
  EtherType,
  FragmentBits,
  HeaderBytes,
  IpProtocol,
  Ipv4Field,
  Ipv6Field,
  TCP_DATA_OFFSET,
} from '../../platform/wire.ts';
import type { PacketBatch } from './batch.ts';
import { Flag, NONE } from './constants.ts';
import type { Counters } from './counters.ts';

const MAX_VLAN_TAGS = 2;
const MAX_EXTENSION_HEADERS = 8;
const PARSED_FLAGS = Flag.fragment | Flag.laterFragment | Flag.portless;
const NOT_PLAIN = PARSED_FLAGS | Flag.oversize;
/** A plain packet's EtherType, version and header length; then the mask of its fragment bits and protocol. */
const PLAIN_START = (EtherType.ipv4 << 8) | 0x45;
const PLAIN_MASK = ((FragmentBits.ipv4More | FragmentBits.ipv4Offset) << 16) | 0xff;
const PLAIN_HEADERS = HeaderBytes.ipv4 + HeaderBytes.tcp;

export interface Parser {
  /** Fills the columns of packet `i`, or removes it and returns false. It reads only inside the frame. */
  parse(i: number): boolean;
  parseAll(): void;
}

export function createParser(batch: PacketBatch, counters: Counters): Parser {
  const { view, bytes, offset, length, flags, network, transport, ipLength, family, protocol } = batch;
  const { source, destination, sourcePort, destinationPort, tcpFlags, vip, backend, tunnelBytes } = batch;

  const notIp = counters.dropReason('core', 'not-ip', 'Not IPv4 or IPv6, on a port with no kernel');
  const truncated = counters.dropReason('core', 'truncated', 'Shorter than its headers say');
  const oversize = counters.dropReason('core', 'oversize', 'A frame longer than a packet buffer');
  const badIp = counters.dropReason('core', 'bad-ip-header', 'An impossible IP version or length');
  const badTransport = counters.dropReason('core', 'bad-transport-header', 'A cut or impossible header');
  const shortFirst = counters.dropReason('core', 'short-first-fragment', 'It lacks part of its headers');
  const deepHeaders = counters.dropReason('core', 'too-many-headers', 'Past the limit on tags or extensions');

  function reject(i: number, reason: typeof truncated): false {
    batch.drop(i, reason);
    return false;
  }

  function rejectCutHeader(i: number, reason: typeof truncated): false {
    return reject(i, (flags[i] & Flag.fragment) === 0 ? reason : shortFirst);
  }

  function acceptPortless(i: number): true {
    sourcePort[i] = 0;
    destinationPort[i] = 0;
    tcpFlags[i] = 0;
    batch.flag(i, Flag.portless);
    return true;
  }

  function parseTransport(i: number, next: number, at: number, end: number): boolean {
    protocol[i] = next;
    transport[i] = at;
    if (next === IpProtocol.tcp) {
      if (end - at < HeaderBytes.tcp) return rejectCutHeader(i, badTransport);
      const word = view.getUint16(at + TCP_DATA_OFFSET);
      const headerBytes = (word >> 12) * 4;
      if (headerBytes < HeaderBytes.tcp) return reject(i, badTransport);
      if (headerBytes > end - at) return rejectCutHeader(i, badTransport);
      tcpFlags[i] = word & 0xff;
    } else if (next === IpProtocol.udp || next === IpProtocol.sctp) {
      const headerBytes = next === IpProtocol.udp ? HeaderBytes.udp : HeaderBytes.sctp;
      if (end - at < headerBytes) return rejectCutHeader(i, badTransport);
      tcpFlags[i] = 0;
    } else {
      return acceptPortless(i);
    }
    const ports = view.getInt32(at);
    sourcePort[i] = ports >>> 16;
    destinationPort[i] = ports & 0xffff;
    return true;
  }

  function acceptLaterFragment(i: number, next: number, at: number): true {
    protocol[i] = next;
    transport[i] = at;
    batch.flag(i, Flag.laterFragment);
    return acceptPortless(i);
  }

  function parseIpv4(i: number, at: number, frameEnd: number): boolean {
    if (frameEnd - at < HeaderBytes.ipv4) return reject(i, truncated);
    const first = view.getInt32(at);
    const headerBytes = (first >> 22) & 0x3c;
    const total = first & 0xffff;
    if (first >>> 28 !== 4 || headerBytes < HeaderBytes.ipv4 || total < headerBytes) return reject(i, badIp);
    if (total > frameEnd - at) return reject(i, truncated);
    family[i] = 4;
    ipLength[i] = total;
    source[4 * i] = view.getInt32(at + Ipv4Field.source);
    destination[4 * i] = view.getInt32(at + Ipv4Field.destination);

    // This word is the fragment field, the TTL and the protocol.
    const word = view.getInt32(at + Ipv4Field.fragment);
    const next = word & 0xff;
    if (((word >> 16) & (FragmentBits.ipv4More | FragmentBits.ipv4Offset)) !== 0) {
      batch.flag(i, Flag.fragment);
      if (((word >> 16) & FragmentBits.ipv4Offset) !== 0)
        return acceptLaterFragment(i, next, at + headerBytes);
    }
    return parseTransport(i, next, at + headerBytes, at + total);
  }

  function parseExtensions(i: number, first: number, start: number, end: number): boolean {
    let next = first;
    let at = start;
    let fragmented = false;
    for (let count = 0; ; count++) {
      if (!isExtension(next)) return parseTransport(i, next, at, end);
      if (count === MAX_EXTENSION_HEADERS) return reject(i, deepHeaders);
      if (end - at < 8) return rejectCutHeader(i, badIp);
      const headerBytes = extensionBytes(bytes, next, at);
      if (next === IpProtocol.fragment) {
        if (fragmented) return reject(i, badIp);
        fragmented = true;
        // With offset 0 and no more to come, the packet is whole (RFC 6946).
        const field = view.getUint16(at + 2);
        if ((field & (FragmentBits.ipv6Offset | FragmentBits.ipv6More)) !== 0) batch.flag(i, Flag.fragment);
        if ((field & FragmentBits.ipv6Offset) !== 0)
          return acceptLaterFragment(i, bytes[at], at + headerBytes);
      }
      if (headerBytes > end - at) return rejectCutHeader(i, badIp);
      next = bytes[at];
      at += headerBytes;
    }
  }

  function readAddress(column: Int32Array, word: number, at: number): void {
    column[word] = view.getInt32(at);
    column[word + 1] = view.getInt32(at + 4);
    column[word + 2] = view.getInt32(at + 8);
    column[word + 3] = view.getInt32(at + 12);
  }

  function parseIpv6(i: number, at: number, frameEnd: number): boolean {
    if (frameEnd - at < HeaderBytes.ipv6) return reject(i, truncated);
    if (bytes[at] >> 4 !== 6) return reject(i, badIp);
    // This word is the payload length, the next header and the hop limit.
    const word = view.getInt32(at + Ipv6Field.length);
    const total = HeaderBytes.ipv6 + (word >>> 16);
    if (total > frameEnd - at) return reject(i, truncated);
    family[i] = 6;
    ipLength[i] = total;
    readAddress(source, i << 2, at + Ipv6Field.source);
    readAddress(destination, i << 2, at + Ipv6Field.destination);
    const next = (word >> 8) & 0xff;
    if (next === IpProtocol.tcp) return parseTransport(i, next, at + HeaderBytes.ipv6, at + total);
    return parseExtensions(i, next, at + HeaderBytes.ipv6, at + total);
  }

  function clearChoices(i: number): void {
    vip[i] = NONE;
    backend[i] = NONE;
    tunnelBytes[i] = HeaderBytes.gre;
  }

  function parse(i: number): boolean {
    const end = offset[i] + length[i];
    let at = offset[i] + HeaderBytes.ethernet;
    flags[i] &= ~PARSED_FLAGS;
    batch.seen |= flags[i];
    clearChoices(i);
    // DPDK chains the rest of such a frame to its buffer, and a driver would send that too.
    if ((flags[i] & Flag.oversize) !== 0) return reject(i, oversize);
    if (at > end) return reject(i, truncated);

    let type = view.getUint16(at - 2);
    for (let tags = 0; type === EtherType.vlan || type === EtherType.qinq; tags++) {
      if (tags === MAX_VLAN_TAGS) return reject(i, deepHeaders);
      at += HeaderBytes.vlanTag;
      if (at > end) return reject(i, truncated);
      type = view.getUint16(at - 2);
    }
    network[i] = at;
    if (type !== EtherType.ipv4 && type !== EtherType.ipv6) {
      batch.pass(i, notIp);
      return false;
    }
    if (!(type === EtherType.ipv4 ? parseIpv4(i, at, end) : parseIpv6(i, at, end))) return false;
    if (ipLength[i] > batch.longest) batch.longest = ipLength[i];
    return true;
  }

  /**
   * A short cut for the commonest packet: untagged TCP over IPv4, whole and with no IP options. It returns
   * the IP length, or 0 to leave any other packet, good or bad, to `parse`.
   */
  function parsePlainTcp(i: number): number {
    const at = (offset[i] + HeaderBytes.ethernet) | 0;
    const room = (length[i] - HeaderBytes.ethernet) | 0;
    if (room < PLAIN_HEADERS || view.getInt32(at - 2) >> 8 !== PLAIN_START) return 0;
    if ((view.getInt32(at + Ipv4Field.fragment) & PLAIN_MASK) !== IpProtocol.tcp) return 0;
    const total = view.getInt32(at) & 0xffff;
    const tcp = (at + HeaderBytes.ipv4) | 0;
    const control = view.getInt32(tcp + TCP_DATA_OFFSET);
    const tcpBytes = (control >> 26) & 0x3c;
    if (total > room || tcpBytes < HeaderBytes.tcp || tcpBytes > total - HeaderBytes.ipv4) return 0;
    const ports = view.getInt32(tcp);
    const from = view.getInt32(at + Ipv4Field.source);
    const to = view.getInt32(at + Ipv4Field.destination);
    network[i] = at;
    transport[i] = tcp;
    ipLength[i] = total;
    family[i] = 4;
    protocol[i] = IpProtocol.tcp;
    source[i << 2] = from;
    destination[i << 2] = to;
    sourcePort[i] = ports >>> 16;
    destinationPort[i] = ports & 0xffff;
    tcpFlags[i] = (control >> 16) & 0xff;
    clearChoices(i);
    return total;
  }

  function parseAll(): void {
    const { size } = batch;
    let longest = 0;
    let seen = 0;
    for (let i = 0; i < size; i++) {
      const total = (flags[i] & NOT_PLAIN) === 0 ? parsePlainTcp(i) : 0;
      if (total === 0) parse(i);
      longest = Math.max(longest, total);
      seen |= flags[i];
    }
    batch.longest = Math.max(batch.longest, longest);
    batch.seen |= seen;
  }

  return { parse, parseAll };
}

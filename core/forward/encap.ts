// Writes the outgoing headers in a packet's headroom: Ethernet, the outer IP header, and GRE (RFC 2784).

import {
  ETHERNET_TYPE,
  EtherType,
  HeaderBytes,
  IpProtocol,
  Ipv4Field,
  Ipv6Field,
  TTL,
} from '../../platform/wire.ts';
import type { PacketBatch } from './batch.ts';
import { Flag, NO_TUNNEL, NONE } from './constants.ts';
import type { Counters } from './counters.ts';
import { type ActiveGeneration, NO_NEXT_HOP, Route, Template, UNKNOWN_BACKEND } from './generation.ts';

/** Template words are already in the order of the wire, so they are stored without a swap. */
const AS_STORED = true;
/** The lowest bit of GRE's recursion field (RFC 1701), in the header's first 32 bits. */
const RECURSION_SHIFT = 24;

export interface Encapsulator {
  innerMtu(i: number): number;
  wrap(i: number, protocol: number): number;
  route(i: number): void;
  wrapAllInGre(): void;
}

export function createEncapsulator(
  batch: PacketBatch,
  counters: Counters,
  current: { readonly generation: ActiveGeneration },
  { thread, threads }: { readonly thread: number; readonly threads: number },
): Encapsulator {
  const { view, bytes, buffer, offset, length, flags, network, ipLength, family, backend, tunnelBytes } =
    batch;
  const { mostHeadroom } = batch;
  const noBackend = counters.dropReason('core', 'no-backend', 'No backend can take the flow');
  const noNextHop = counters.dropReason('core', 'no-next-hop', 'No route, or its gateway does not answer');
  const tooBig = counters.dropReason('core', 'too-big', 'Past the MTU once in its tunnel');
  const noHeadroom = counters.dropReason('core', 'no-headroom', 'No room in the buffer for the headers');

  // The outer header leaves DF clear, so that a narrow link behind the balancer splits a packet and
  // breaks no connection. That needs distinct ids (RFC 6864), so the low bits of an id are its thread.
  const ids = { next: thread };
  const idStep = 1 << (32 - Math.clz32(threads - 1));

  // The writers read all that they need first: after each store, V8 checks an array afresh.

  /** `at` is a multiple of 4. */
  function copyThreeWords(to: number, words: Int32Array, at: number): void {
    const a = words[at];
    const b = words[at | 1];
    const c = words[at | 2];
    view.setInt32(to, a, AS_STORED);
    view.setInt32(to + 4, b, AS_STORED);
    view.setInt32(to + 8, c, AS_STORED);
  }

  function writeIpv4(
    at: number,
    tos: number,
    total: number,
    protocol: number,
    templates: Int32Array,
    t: number,
  ): void {
    const addressSum = templates[t | Template.addressSum];
    const from = templates[t | Template.source];
    const to = templates[t | Template.destination];
    copyThreeWords((at - HeaderBytes.ethernet) | 0, templates, t);
    const first = 0x4500 | tos;
    const id = ids.next;
    ids.next = (id + idStep) & 0xffff;
    const ttlAndProtocol = (TTL << 8) | protocol;
    // RFC 1071: add the 16-bit words, and fold the carries back in.
    let sum = (addressSum + first + total + id + ttlAndProtocol) | 0;
    sum = (sum & 0xffff) + (sum >> 16);
    sum += sum >> 16;
    view.setInt32((at - 2) | 0, (EtherType.ipv4 << 16) | first);
    view.setInt32(at + Ipv4Field.length, (total << 16) | id);
    view.setInt32(at + Ipv4Field.fragment, ttlAndProtocol);
    view.setUint16(at + Ipv4Field.checksum, ~sum);
    view.setInt32(at + Ipv4Field.source, from, AS_STORED);
    view.setInt32(at + Ipv4Field.destination, to, AS_STORED);
  }

  function writeAddress(at: number, words: Int32Array, from: number): void {
    const last = words[from | 3];
    copyThreeWords(at, words, from);
    view.setInt32(at + 12, last, AS_STORED);
  }

  function writeIpv6(
    at: number,
    tos: number,
    total: number,
    protocol: number,
    templates: Int32Array,
    t: number,
  ): void {
    copyThreeWords((at - HeaderBytes.ethernet) | 0, templates, t);
    view.setUint16((at - 2) | 0, EtherType.ipv6);
    view.setInt32(at, (6 << 28) | (tos << 20));
    view.setInt32(at + Ipv6Field.length, ((total - HeaderBytes.ipv6) << 16) | (protocol << 8) | TTL);
    writeAddress((at + Ipv6Field.source) | 0, templates, t | Template.source);
    writeAddress((at + Ipv6Field.destination) | 0, templates, t | Template.destination);
  }

  /** Where the template of the packet's backend starts. For no backend, that is out of range. */
  function templateOf(i: number): number {
    return Math.imul(backend[i], Template.words);
  }

  /** The family of a template's tunnel, or a value below 4 if there is none. */
  function outerFamily(templates: Int32Array, t: number): number {
    return t >= 0 && t < templates.length ? templates[t | Template.family] : 0;
  }

  function reject(i: number, reason: typeof tooBig): number {
    batch.drop(i, reason);
    return NONE;
  }

  function wrapWith(i: number, protocol: number, gapBytes: number, templates: Int32Array): number {
    const t = templateOf(i);
    const outer = outerFamily(templates, t);
    if (outer < 4) return reject(i, outer === NO_NEXT_HOP ? noNextHop : noBackend);
    const inner = network[i];
    const added = (gapBytes + (outer === 4 ? HeaderBytes.ipv4 : HeaderBytes.ipv6)) | 0;
    const at = (inner - added) | 0;
    const frame = (at - HeaderBytes.ethernet) | 0;
    const total = (added + ipLength[i]) | 0;
    if (total > templates[t | Template.mtu]) return reject(i, tooBig);
    if ((frame - buffer[i]) >>> 0 > mostHeadroom) return reject(i, noHeadroom);

    // DSCP and ECN. Copying ECN is the normal mode of RFC 6040.
    const tos = (family[i] === 4 ? bytes[inner + 1] : view.getUint16(inner) >> 4) & 0xff;
    if (outer === 4) writeIpv4(at, tos, total, protocol, templates, t);
    else writeIpv6(at, tos, total, protocol, templates, t);
    offset[i] = frame;
    length[i] = HeaderBytes.ethernet + total;
    return (inner - gapBytes) | 0;
  }

  function wrap(i: number, protocol: number): number {
    batch.checkIndex(i);
    if (tunnelBytes[i] < 0) return NONE;
    batch.flag(i, Flag.framed);
    return wrapWith(i, protocol, tunnelBytes[i], current.generation.templates);
  }

  function wrapAllInGre(): void {
    const { templates } = current.generation;
    const { size } = batch;
    for (let i = 0; i < size; i++) {
      const marks = flags[i];
      if ((marks & Flag.framed) !== 0) continue;
      const type = family[i] === 4 ? EtherType.ipv4 : EtherType.ipv6;
      const gap = wrapWith(i, IpProtocol.gre, HeaderBytes.gre, templates);
      if (gap === NONE) continue;
      const recursion = (marks & Flag.toBalancer) === 0 ? 0 : marks & (Flag.redirected | Flag.crossed);
      view.setInt32(gap, (recursion << RECURSION_SHIFT) | type);
    }
  }

  function innerMtu(i: number): number {
    const { templates } = current.generation;
    const t = templateOf(i);
    const outer = outerFamily(templates, t);
    const mtu = outer === UNKNOWN_BACKEND ? current.generation.mtu : templates[t | Template.mtu];
    if (tunnelBytes[i] === NO_TUNNEL || outer < 4) return mtu;
    return mtu - tunnelBytes[i] - (outer === 4 ? HeaderBytes.ipv4 : HeaderBytes.ipv6);
  }

  function routeMatches(routes: Int32Array, r: number, address: number): boolean {
    for (let w = 0, bits = routes[r + Route.length]; bits > 0; w++, bits -= 32) {
      const difference = view.getInt32(address + 4 * w) ^ routes[r + Route.prefix + w];
      if (Math.clz32(difference) < Math.min(bits, 32)) return false;
    }
    return true;
  }

  /** A linear search, as only rare and rate-limited packets, such as ICMP errors, come this way. */
  function findRoute(i: number, routes: Int32Array): number {
    const address = network[i] + (family[i] === 4 ? Ipv4Field.destination : Ipv6Field.destination);
    for (let r = 0; r < routes.length; r += Route.words) {
      if (routes[r + Route.family] === family[i] && routeMatches(routes, r, address)) {
        return routes[r + Route.resolved] === 1 ? r : NONE;
      }
    }
    return NONE;
  }

  function route(i: number): void {
    batch.checkIndex(i);
    const { routes, mtu } = current.generation;
    const r = findRoute(i, routes);
    const frame = network[i] - HeaderBytes.ethernet;
    if (r === NONE) batch.drop(i, noNextHop);
    else if (ipLength[i] > mtu) batch.drop(i, tooBig);
    else if ((frame - buffer[i]) >>> 0 > mostHeadroom) batch.drop(i, noHeadroom);
    else {
      copyThreeWords(frame, routes, r + Route.macs);
      view.setUint16(frame + ETHERNET_TYPE, family[i] === 4 ? EtherType.ipv4 : EtherType.ipv6);
      offset[i] = frame;
      length[i] = HeaderBytes.ethernet + ipLength[i];
      batch.flag(i, Flag.framed);
      batch.send(i);
    }
  }

  return { innerMtu, wrap, route, wrapAllInGre };
}

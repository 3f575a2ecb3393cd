// No router splits an IPv6 packet. So when one of our tunnels meets a narrow link, the router tells this
// balancer, which passes that on to the client (RFC 2473, section 8). The router's quote holds all that it needs.
import {
  type Build,
  buildPrefixSet,
  defineKey,
  Flag,
  HeaderBytes,
  IpProtocol,
  Ipv4Field,
  Ipv6Field,
  NONE,
  type Pipeline,
  type PrefixSet,
  parsePrefix,
  prefixSetHas,
  Stage,
} from 'maglev-lb';
import { type VipMatcher, vipMatcherOf } from '../vip-match/index.ts';
import { Icmp6Type, IcmpField, mayBeSplit, messageSum, writeBlankEthernet } from './message.ts';
import { LEAST_IPV6_MTU, type TooBig } from './too-big.ts';

/** The UDP and GUE headers. */
const GUE_BYTES = 12;

/** This balancer's tunnel addresses. */
const ownAddresses = defineKey<PrefixSet>('icmp.own');

export function buildOwnAddresses(build: Build): void {
  const prefixes = build.sources.map(({ text }) => parsePrefix(text));
  build.set(ownAddresses, buildPrefixSet(build, prefixes));
}

/** The bytes between the outer header and the packet in a tunnel of ours, or `NONE`. */
function gapOf(protocol: number): number {
  if (protocol === IpProtocol.ipv4 || protocol === IpProtocol.ipv6) return 0;
  return protocol === IpProtocol.gre ? HeaderBytes.gre : protocol === IpProtocol.udp ? GUE_BYTES : NONE;
}

export function reportNarrowTunnels(pipeline: Pipeline, answer: TooBig): void {
  const { batch } = pipeline;
  const { bytes, view, offset, length, network, transport, ipLength, family, protocol, destination, flags } =
    batch;
  const narrow = pipeline.dropReason(
    'tunnel-too-big',
    "A router's word that a packet in our tunnel was too big",
  );
  const badMessage = pipeline.dropReason('icmp-bad-message');
  const address = new Int32Array(4);
  let own: PrefixSet;
  let matcher: VipMatcher | undefined;
  pipeline.hooks.generation.tap('icmp-narrow-tunnel', (generation) => {
    own = generation.get(ownAddresses) as PrefixSet;
    matcher = vipMatcherOf(generation);
  });

  /** Reads four words, of which IPv4 uses the first. */
  function addressAt(at: number): Int32Array {
    for (let w = 0; w < 4; w++) address[w] = view.getInt32(at + 4 * w);
    return address;
  }

  /** Where the client's packet starts, or `NONE` unless this is a packet-too-big about a tunnel of ours. */
  function findInner(i: number): number {
    const quote = transport[i] + IcmpField.body;
    const room = network[i] + ipLength[i] - quote;
    if (room < 2 * HeaderBytes.ipv6 + GUE_BYTES || bytes[transport[i]] !== Icmp6Type.tooBig) return NONE;
    if (!prefixSetHas(own, 6, destination, 4 * i)) return NONE;
    const gap = gapOf(bytes[quote + Ipv6Field.nextHeader]);
    if (gap === NONE || !prefixSetHas(own, 6, addressAt(quote + Ipv6Field.source), 0)) return NONE;
    const inner = quote + HeaderBytes.ipv6 + gap;
    const version = bytes[inner] >> 4;
    if ((version !== 4 && version !== 6) || matcher === undefined) return NONE;
    const to = addressAt(inner + (version === 4 ? Ipv4Field.destination : Ipv6Field.destination));
    return matcher.hasAddress(version, to, 0) ? inner : NONE;
  }

  function report(i: number, inner: number): void {
    const at = transport[i];
    const end = network[i] + ipLength[i];
    const linkMtu = view.getInt32(at + IcmpField.rest);
    if (linkMtu < LEAST_IPV6_MTU || messageSum(view, 6, network[i], at, end - at) !== 0xffff) {
      batch.drop(i, badMessage);
      return;
    }
    // The quoted packet becomes the frame's own. While it is parsed, its length says how much of it is here.
    const version = bytes[inner] >> 4;
    const field = inner + (version === 4 ? Ipv4Field.length : Ipv6Field.length);
    const uncounted = version === 4 ? 0 : HeaderBytes.ipv6;
    const stated = view.getUint16(field);
    offset[i] = inner - HeaderBytes.ethernet;
    length[i] = end - offset[i];
    writeBlankEthernet(batch, offset[i], version);
    view.setUint16(field, Math.min(stated, end - inner - uncounted));
    if (!pipeline.parse(i)) return;
    view.setUint16(field, stated);
    if (!mayBeSplit(batch, i)) answer(i, uncounted + stated, linkMtu - (inner - at - IcmpField.body));
    batch.drop(i, narrow);
  }

  // Before the host's own packets are left to its kernel.
  pipeline.hooks.classify.tap({ name: 'icmp-narrow-tunnel', stage: Stage.match - 10 }, () => {
    if (!batch.any(Flag.portless)) return;
    const { size } = batch;
    for (let i = 0; i < size; i++) {
      if (protocol[i] !== IpProtocol.icmpv6 || family[i] !== 6 || (flags[i] & Flag.fragment) !== 0) continue;
      const inner = findInner(i);
      if (inner !== NONE) report(i, inner);
    }
  });
}

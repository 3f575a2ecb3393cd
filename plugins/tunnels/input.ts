// Opens the GRE and IP-in-IP tunnels that end at this balancer.
import {
  type Build,
  buildPrefixSet,
  defineKey,
  EtherType,
  Flag,
  failsGreChecksum,
  greHeaderBytes,
  HeaderBytes,
  IpProtocol,
  Ipv4Field,
  Ipv6Field,
  mergeEcn,
  NONE,
  type Pipeline,
  type Prefix,
  type PrefixSet,
  parsePrefix,
  prefixSetHas,
  Stage,
} from 'maglev-lb';
import { type VipMatcher, vipMatcherOf } from '../vip-match/index.ts';
import { declareExpiry, spendHop } from './hop.ts';

/** The low two bits of recursion control (RFC 1701), in GRE's first byte. */
const MARKS = Flag.redirected | Flag.crossed;
const MAC_PAIR_BYTES = 12;

interface Ends {
  /** This balancer's tunnel addresses. */
  readonly own: PrefixSet;
  /** Where tunnels may come from. */
  readonly accepted: PrefixSet;
}
const ends = defineKey<Ends>('tunnels.input');

export function buildInput(build: Build, accepted: readonly Prefix[]): void {
  for (const protocol of [IpProtocol.gre, IpProtocol.ipv4, IpProtocol.ipv6])
    build.claim({ protocol, from: accepted });
  build.set(ends, {
    own: buildPrefixSet(
      build,
      build.sources.map(({ text }) => parsePrefix(text)),
    ),
    accepted: buildPrefixSet(build, accepted),
  });
}

function isTunnel(protocol: number): boolean {
  return protocol === IpProtocol.gre || protocol === IpProtocol.ipv4 || protocol === IpProtocol.ipv6;
}

export function openTunnels(pipeline: Pipeline): void {
  const { batch } = pipeline;
  const { bytes, view, offset, length, network, transport, ipLength } = batch;
  const { family, protocol, source, destination, flags } = batch;
  const opened = pipeline.counter('opened', 'Packets taken out of a tunnel');
  const unlisted = pipeline.dropReason('tunnel-unlisted-source', 'A tunnel from an address not in accept');
  const fragmented = pipeline.dropReason('tunnel-fragmented', 'A tunnel whose outer packet is a fragment');
  const badHeader = pipeline.dropReason('tunnel-bad-header', 'Bad GRE, or a tunnel that holds no IP packet');
  const nested = pipeline.dropReason('tunnel-nested', 'A tunnel inside a tunnel');
  const noVip = pipeline.dropReason('tunnel-no-vip', "The packet in a tunnel is not to a VIP's address");
  const loop = pipeline.dropReason('tunnel-loop', 'This balancer sent it to a backend, and it came back');
  const congested = pipeline.dropReason('tunnel-congestion', 'A congestion mark that the packet cannot take');
  const expired = declareExpiry(pipeline);

  const innerDestination = new Int32Array(4);
  let current: Ends;
  let matcher: VipMatcher | undefined;
  pipeline.hooks.generation.tap('tunnels-input', (generation) => {
    current = generation.get(ends) as Ends;
    matcher = vipMatcherOf(generation);
  });

  function isVip(addressFamily: number, words: Int32Array, at: number): boolean {
    return matcher?.hasAddress(addressFamily, words, at) === true;
  }

  /** Where the inner IP header starts, or `NONE` unless it is there and of the family that is promised. */
  function findInner(i: number): number {
    const end = network[i] + ipLength[i];
    let at = transport[i];
    let isIpv4 = protocol[i] === IpProtocol.ipv4;
    if (protocol[i] === IpProtocol.gre) {
      if (end - at < HeaderBytes.gre) return NONE;
      const headerBytes = greHeaderBytes(view, at);
      const type = view.getUint16(at + 2);
      if (headerBytes === 0 || (type !== EtherType.ipv4 && type !== EtherType.ipv6)) return NONE;
      isIpv4 = type === EtherType.ipv4;
      at += headerBytes;
    }
    if (end - at < (isIpv4 ? HeaderBytes.ipv4 : HeaderBytes.ipv6)) return NONE;
    return bytes[at] >> 4 === (isIpv4 ? 4 : 6) ? at : NONE;
  }

  function carriesVipPacket(i: number): boolean {
    const inner = (flags[i] & Flag.laterFragment) === 0 ? findInner(i) : NONE;
    if (inner === NONE) return false;
    const innerFamily = bytes[inner] >> 4;
    const address = inner + (innerFamily === 4 ? Ipv4Field.destination : Ipv6Field.destination);
    const words = innerFamily === 4 ? 1 : 4;
    for (let w = 0; w < words; w++) innerDestination[w] = view.getInt32(address + 4 * w);
    return isVip(innerFamily, innerDestination, 0);
  }

  /** Makes the inner packet the frame's own, and reads it. Returns false if that removed it. */
  function unwrap(i: number, inner: number): boolean {
    const frame = inner - HeaderBytes.ethernet;
    bytes.copyWithin(frame, offset[i], offset[i] + MAC_PAIR_BYTES);
    view.setUint16(inner - 2, bytes[inner] >> 4 === 4 ? EtherType.ipv4 : EtherType.ipv6);
    length[i] = network[i] + ipLength[i] - frame;
    offset[i] = frame;
    return pipeline.parse(i);
  }

  function open(i: number): void {
    const inner = findInner(i);
    const isGre = protocol[i] === IpProtocol.gre;
    const carried = network[i] + ipLength[i] - transport[i];
    if (inner === NONE || (isGre && failsGreChecksum(view, transport[i], carried))) {
      batch.drop(i, badHeader);
      return;
    }
    const marks = isGre ? bytes[transport[i]] & MARKS : 0;
    const isOwn = marks === 0 && prefixSetHas(current.own, family[i], source, 4 * i);
    const trafficClass = view.getUint16(network[i]) >> (family[i] === 4 ? 0 : 4);
    if (!unwrap(i, inner)) return;

    if (isTunnel(protocol[i])) batch.drop(i, nested);
    else if (matcher !== undefined && !isVip(family[i], destination, 4 * i)) batch.drop(i, noVip);
    else if (isOwn) batch.drop(i, loop);
    else if (!mergeEcn(bytes, trafficClass, inner)) batch.drop(i, congested);
    // Marks bound a packet's way between balancers. A tunnel with none may come from a router, or from a
    // balancer that takes this one for a backend, and only the TTL bounds that.
    else if (marks === 0 && !spendHop(batch, i)) batch.drop(i, expired);
    else {
      batch.flag(i, marks);
      opened.add(1);
    }
  }

  function receive(i: number): void {
    const isToHost = prefixSetHas(current.own, family[i], destination, 4 * i);
    if (!isToHost && !isVip(family[i], destination, 4 * i)) return;
    if (!prefixSetHas(current.accepted, family[i], source, 4 * i)) {
      // The host may have tunnels of its own.
      if (isToHost && !carriesVipPacket(i)) batch.pass(i, unlisted);
      else batch.drop(i, unlisted);
    } else if ((flags[i] & Flag.fragment) !== 0) batch.drop(i, fragmented);
    else if (pipeline.verify(i)) open(i);
  }

  pipeline.hooks.rx.tap({ name: 'tunnels-input', stage: Stage.decap }, () => {
    if (!batch.any(Flag.portless)) return;
    const { size } = batch;
    for (let i = 0; i < size; i++) if (isTunnel(protocol[i])) receive(i);
  });
}

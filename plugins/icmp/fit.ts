// Deals with packets that would pass the MTU once in their tunnel.
import { Flag, FragmentBits, Ipv4Field, NONE, type Pipeline, Stage } from '../../core/index.ts';
import { hasUnicastSource, icmpProtocol } from './message.ts';
import { createSplit } from './split.ts';
import type { TokenBucket } from './token-bucket.ts';
import { createTooBig, LEAST_IPV6_MTU } from './too-big.ts';

/** More than any tunnel adds, since its headers must fit in a buffer's headroom. */
const WIDEST_TUNNEL = 256;

export function fitPackets(pipeline: Pipeline, bucket: TokenBucket): void {
  const { batch } = pipeline;
  const { view, network, ipLength, family, protocol, flags, backend } = batch;
  const tooBig = pipeline.dropReason('too-big');
  const split = createSplit(pipeline);
  const answer = createTooBig(pipeline, bucket);

  /** A relayed error has its flow's protocol in the column, and is the only such packet with no ports. */
  function isIcmp(i: number): boolean {
    const relayed = Flag.stray | Flag.portless;
    return protocol[i] === icmpProtocol(family[i]) || (flags[i] & (relayed | Flag.laterFragment)) === relayed;
  }

  function mayAnswer(i: number): boolean {
    if (isIcmp(i) || !hasUnicastSource(batch, i)) return false;
    return family[i] === 4 ? (flags[i] & Flag.laterFragment) === 0 : ipLength[i] > LEAST_IPV6_MTU;
  }

  function fit(i: number, mtu: number): void {
    const isIpv4 = family[i] === 4;
    if (isIpv4 && (view.getUint16(network[i] + Ipv4Field.fragment) & FragmentBits.ipv4DontFragment) === 0) {
      split(i, mtu);
      return;
    }
    if (mayAnswer(i)) answer(i, isIpv4 ? mtu : Math.max(mtu, LEAST_IPV6_MTU));
    batch.drop(i, tooBig);
  }

  pipeline.hooks.encap.tap({ name: 'icmp-fit', stage: Stage.fit }, () => {
    const safe = pipeline.generation.mtu - WIDEST_TUNNEL;
    if (batch.longest <= safe) return;
    const { size } = batch;
    for (let i = 0; i < size; i++) {
      if (ipLength[i] <= safe) continue;
      const mtu = pipeline.innerMtu(i);
      if (ipLength[i] > mtu && backend[i] !== NONE && (flags[i] & Flag.framed) === 0) fit(i, mtu);
    }
  });
}

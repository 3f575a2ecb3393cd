import { HeaderBytes, NONE, type Pipeline } from '../../core/index.ts';
import { addressAnswer, Icmp4Type, Icmp6Type, IcmpField, ipHeaderBytes } from './message.ts';
import type { TokenBucket } from './token-bucket.ts';

/** Every IPv6 path carries this much, so a sender ignores a lower MTU (RFC 8201, section 4). */
export const LEAST_IPV6_MTU = 1280;
/** The longest error of IPv4 (RFC 1812, section 4.3.2.3). */
const LONGEST_IPV4_ERROR = 576;
const FRAGMENTATION_NEEDED = 4;
/** The precedence "internetwork control" (RFC 1812, section 4.3.2.5). */
const ERROR_CLASS = 0xc0;

/** Returns a function that tells packet `i`'s sender the MTU, from the address that it was sent to. */
export function createTooBig(pipeline: Pipeline, bucket: TokenBucket): (i: number, mtu: number) => void {
  const { batch } = pipeline;
  const { bytes, view, offset, network, ipLength, family } = batch;
  const answered = pipeline.counter('too-big-answered', 'Oversize packets whose sender was told the MTU');
  const limited = pipeline.counter('too-big-limited', 'Oversize packets past the rate limit, or the buffers');

  return (i, mtu) => {
    const isIpv4 = family[i] === 4;
    const headers = ipHeaderBytes(family[i]) + IcmpField.body;
    const longest = Math.min(isIpv4 ? LONGEST_IPV4_ERROR : LEAST_IPV6_MTU, pipeline.generation.mtu);
    const quoted = Math.min(ipLength[i], longest - headers);
    const answer = bucket.take() ? batch.emit(HeaderBytes.ethernet + headers + quoted) : NONE;
    if (answer === NONE) {
      limited.add(1);
      return;
    }
    const at = offset[answer] + HeaderBytes.ethernet + ipHeaderBytes(family[i]);
    bytes[at + IcmpField.type] = isIpv4 ? Icmp4Type.unreachable : Icmp6Type.tooBig;
    bytes[at + IcmpField.code] = isIpv4 ? FRAGMENTATION_NEEDED : 0;
    view.setInt32(at + IcmpField.rest, mtu);
    bytes.copyWithin(at + IcmpField.body, network[i], network[i] + quoted);
    addressAnswer(batch, i, at, IcmpField.body + quoted, isIpv4 ? ERROR_CLASS : 0);
    answered.add(1);
    if (pipeline.parse(answer)) pipeline.route(answer);
  };
}

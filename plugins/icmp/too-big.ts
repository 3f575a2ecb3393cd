import { Flag, HeaderBytes, NONE, type Pipeline } from 'maglev-lb';
import {
  addressAnswer,
  Icmp4Type,
  Icmp6Type,
  IcmpField,
  icmpProtocol,
  ipHeaderBytes,
  isUnicast,
  type NextId,
} from './message.ts';
import type { TokenBucket } from './token-bucket.ts';

/** Every path carries this much, so no lower MTU is reported (RFC 1191 and RFC 8201, section 4 of each). */
const LEAST_IPV4_MTU = 68;
export const LEAST_IPV6_MTU = 1280;
/** The longest error of IPv4 (RFC 1812, section 4.3.2.3). */
const LONGEST_IPV4_ERROR = 576;
const FRAGMENTATION_NEEDED = 4;
/** The precedence "internetwork control" (RFC 1812, section 4.3.2.5). */
const ERROR_CLASS = 0xc0;
/** In the first byte of a multicast or broadcast MAC. */
const GROUP_BIT = 1;

/**
 * Tells packet `i`'s sender the MTU, from the address that it was sent to, if that is allowed and would help.
 * `sentBytes` is the length that the packet was sent with.
 */
export type TooBig = (i: number, sentBytes: number, mtu: number) => void;

export function createTooBig(pipeline: Pipeline, bucket: TokenBucket, nextId: NextId): TooBig {
  const { batch } = pipeline;
  const { bytes, view, offset, network, ipLength, family, protocol, flags } = batch;
  const answered = pipeline.counter('too-big-answered', 'Oversize packets whose sender was told the MTU');
  const limited = pipeline.counter('too-big-limited', 'Oversize packets past the rate limit, or the buffers');

  /** A relayed error has its flow's protocol in the column, and is the only such packet with no ports. */
  function isIcmp(i: number): boolean {
    const relayed = Flag.stray | Flag.portless;
    return protocol[i] === icmpProtocol(family[i]) || (flags[i] & (relayed | Flag.laterFragment)) === relayed;
  }

  /** RFC 1812, section 4.3.2.7. RFC 4443, section 2.4, lets packet-too-big answer more. */
  function mayAnswer(i: number): boolean {
    if (isIcmp(i) || !isUnicast(batch, i)) return false;
    return family[i] === 6 || ((flags[i] & Flag.laterFragment) === 0 && (bytes[offset[i]] & GROUP_BIT) === 0);
  }

  return (i, sentBytes, mtu) => {
    const isIpv4 = family[i] === 4;
    const reported = Math.max(mtu, isIpv4 ? LEAST_IPV4_MTU : LEAST_IPV6_MTU);
    if (sentBytes <= reported || !mayAnswer(i)) return;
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
    view.setInt32(at + IcmpField.rest, reported);
    bytes.copyWithin(at + IcmpField.body, network[i], network[i] + quoted);
    addressAnswer(batch, i, at, IcmpField.body + quoted, isIpv4 ? ERROR_CLASS : 0, nextId);
    answered.add(1);
    if (pipeline.parse(answer)) pipeline.route(answer);
  };
}

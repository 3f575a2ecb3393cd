// Sends an ICMP error to the backend whose packet it quotes.
import {
  extensionBytes,
  Flag,
  FragmentBits,
  HeaderBytes,
  IpProtocol,
  Ipv4Field,
  Ipv6Field,
  NONE,
  type Pipeline,
} from 'maglev-lb';
import { type VipMatcher, vipMatcherOf } from '../vip-match/index.ts';
import { IcmpField, ipHeaderBytes } from './message.ts';

const MAX_EXTENSION_HEADERS = 8;
const PORTS_BYTES = 4;

/** Returns a function that gives an error the key columns and the VIP of its flow, or drops it. */
export function createRelay(pipeline: Pipeline): (i: number) => void {
  const { batch } = pipeline;
  const { bytes, view, network, transport, ipLength, family, vip } = batch;
  const { protocol, source, destination, sourcePort, destinationPort } = batch;
  const relayed = pipeline.counter('errors-relayed', "Errors that were matched to a VIP's flow");
  const badQuote = pipeline.dropReason('icmp-bad-quote', 'An error that quotes no ports of its destination');
  const noService = pipeline.dropReason('no-service');
  let matcher: VipMatcher | undefined;
  pipeline.hooks.generation.tap('icmp-relay', (generation) => {
    matcher = vipMatcherOf(generation);
  });

  // These two set the packet's protocol to the quoted one, and return where its header starts, or `NONE`.

  function skipIpv4(i: number, quote: number): number {
    const headerBytes = (bytes[quote] & 15) * 4;
    const isLater = (view.getUint16(quote + Ipv4Field.fragment) & FragmentBits.ipv4Offset) !== 0;
    protocol[i] = bytes[quote + Ipv4Field.protocol];
    return isLater || headerBytes < HeaderBytes.ipv4 ? NONE : quote + headerBytes;
  }

  function skipIpv6(i: number, quote: number, end: number): number {
    let next = bytes[quote + Ipv6Field.nextHeader];
    let at = quote + HeaderBytes.ipv6;
    for (let count = 0; count <= MAX_EXTENSION_HEADERS && end - at >= PORTS_BYTES; count++) {
      const headerBytes = extensionBytes(bytes, next, at);
      if (headerBytes === 0) {
        protocol[i] = next;
        return at;
      }
      if (next === IpProtocol.fragment && (view.getUint16(at + 2) & FragmentBits.ipv6Offset) !== 0)
        return NONE;
      next = bytes[at];
      at += headerBytes;
    }
    return NONE;
  }

  /** Rewrites the key columns to those of the client's packets: the quoted flow, reversed. */
  function readQuote(i: number): boolean {
    const isIpv4 = family[i] === 4;
    const quote = transport[i] + IcmpField.body;
    const end = network[i] + ipLength[i];
    if (end - quote < ipHeaderBytes(family[i]) || bytes[quote] >> 4 !== family[i]) return false;
    const ports = isIpv4 ? skipIpv4(i, quote) : skipIpv6(i, quote, end);
    if (ports === NONE || end - ports < PORTS_BYTES) return false;

    const from = quote + (isIpv4 ? Ipv4Field.source : Ipv6Field.source);
    const to = quote + (isIpv4 ? Ipv4Field.destination : Ipv6Field.destination);
    for (let w = isIpv4 ? 0 : 3; w >= 0; w--) {
      if (view.getInt32(from + 4 * w) !== destination[4 * i + w]) return false;
      source[4 * i + w] = view.getInt32(to + 4 * w);
    }
    destinationPort[i] = view.getUint16(ports);
    sourcePort[i] = view.getUint16(ports + 2);
    return true;
  }

  return (i) => {
    if (!readQuote(i)) {
      batch.drop(i, badQuote);
      return;
    }
    const found =
      matcher === undefined
        ? NONE
        : matcher.vipOf(family[i], destination, 4 * i, protocol[i], destinationPort[i]);
    if (found === NONE) {
      batch.drop(i, noService);
      return;
    }
    vip[i] = found;
    // `Flag.portless` stays, so that no plugin reads the ICMP header as the flow's transport header.
    batch.flag(i, Flag.stray);
    relayed.add(1);
  };
}

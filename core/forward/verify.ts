// The checks of an IP header that fall to whoever acts on a packet, rather than passing it on unchanged.

import { onesSum } from '../../platform/checksum.ts';
import { extensionBytes } from '../../platform/extensions.ts';
import { HeaderBytes, IpProtocol, Ipv6Field } from '../../platform/wire.ts';
import type { PacketBatch } from './batch.ts';
import type { Counters } from './counters.ts';

const SEGMENTS_LEFT = 3;
const PAD_1 = 0;
/** The bits of an option's type that forbid skipping it (RFC 8200, section 4.2). */
const MUST_UNDERSTAND = 0xc0;

export function createVerifier(batch: PacketBatch, counters: Counters): (i: number) => boolean {
  const { bytes, view, network, transport, family } = batch;
  const badChecksum = counters.dropReason('core', 'bad-ip-checksum', 'A damaged IPv4 header');
  const unsupported = counters.dropReason('core', 'bad-extension', 'An IPv6 header that may not be skipped');

  function maySkipOptions(start: number, end: number): boolean {
    let at = start;
    while (at < end) {
      if ((bytes[at] & MUST_UNDERSTAND) !== 0) return false;
      if (bytes[at] === PAD_1) at++;
      else if (at + 1 === end) return false;
      else at += 2 + bytes[at + 1];
    }
    return at === end;
  }

  /** The parser has walked these headers, and they end at `transport`. */
  function maySkipExtensions(i: number): boolean {
    const first = network[i] + HeaderBytes.ipv6;
    for (let at = first, type = bytes[network[i] + Ipv6Field.nextHeader]; at < transport[i]; ) {
      const end = at + extensionBytes(bytes, type, at);
      if (end === at || type === IpProtocol.authentication) return false;
      if (type === IpProtocol.hopByHop && at !== first) return false;
      if (type === IpProtocol.routing) {
        if (bytes[at + SEGMENTS_LEFT] !== 0) return false;
      } else if (type !== IpProtocol.fragment && !maySkipOptions(at + 2, end)) return false;
      type = bytes[at];
      at = end;
    }
    return true;
  }

  return (i) => {
    const isIpv4 = family[i] === 4;
    if (isIpv4 ? onesSum(view, network[i], transport[i] - network[i]) === 0xffff : maySkipExtensions(i)) {
      return true;
    }
    batch.drop(i, isIpv4 ? badChecksum : unsupported);
    return false;
  };
}

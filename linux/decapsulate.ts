// Takes tunnel headers off. Each function sees what follows the outer IP header, or UDP header for GUE.
import type { Family } from '../core/address.ts';

export const PROTOCOL_IPV4 = 4;
export const PROTOCOL_IPV6 = 41;
export const PROTOCOL_GRE = 47;

/** The inner packet, or undefined if the tunnel header or the inner IP header is bad. */
export type Unwrap = (payload: Buffer) => Buffer | undefined;

const ETHERTYPE_IPV4 = 0x0800;
const ETHERTYPE_IPV6 = 0x86dd;
const GRE_CHECKSUM = 0x8000;
const GRE_KEY = 0x2000;
const GRE_SEQUENCE = 0x1000;
const GRE_ROUTING_AND_VERSION = 0x4007;
const ETHERTYPES: Readonly<Record<number, Family>> = { [ETHERTYPE_IPV4]: 4, [ETHERTYPE_IPV6]: 6 };
const PROTOCOLS: Readonly<Record<number, Family>> = { [PROTOCOL_IPV4]: 4, [PROTOCOL_IPV6]: 6 };

const NOT_ECT = 0;
const ECT_1 = 1;
const CE = 3;

function fold(sum: number): number {
  const once = (sum & 0xffff) + (sum >>> 16);
  return (once & 0xffff) + (once >>> 16);
}

function hasGoodChecksum(bytes: Buffer): boolean {
  let sum = 0;
  for (let i = 0; i < bytes.length; i++) sum += i & 1 ? bytes[i] : bytes[i] << 8;
  return fold(sum) === 0xffff;
}

function innerPacket(payload: Buffer, at: number, family: number | undefined): Buffer | undefined {
  const header = family === 4 ? 20 : 40;
  if (at + header > payload.length || payload[at] >> 4 !== family) return undefined;
  const length = family === 4 ? payload.readUInt16BE(at + 2) : header + payload.readUInt16BE(at + 4);
  return length >= header && at + length <= payload.length ? payload.subarray(at, at + length) : undefined;
}

export const unwrapIpv4: Unwrap = (payload) => innerPacket(payload, 0, 4);
export const unwrapIpv6: Unwrap = (payload) => innerPacket(payload, 0, 6);

/** RFC 2784, with the key and sequence number of RFC 2890, which may have any value. */
export const unwrapGre: Unwrap = (payload) => {
  if (payload.length < 4) return undefined;
  const flags = payload.readUInt16BE(0);
  if (flags & GRE_ROUTING_AND_VERSION || (flags & GRE_CHECKSUM && !hasGoodChecksum(payload)))
    return undefined;
  const length =
    4 + (flags & GRE_CHECKSUM ? 4 : 0) + (flags & GRE_KEY ? 4 : 0) + (flags & GRE_SEQUENCE ? 4 : 0);
  return innerPacket(payload, length, ETHERTYPES[payload.readUInt16BE(2)]);
};

/** draft-ietf-intarea-gue. Variant 1 is a bare IP packet. A control message or any flag is refused. */
export const unwrapGue: Unwrap = (payload) => {
  if (payload.length < 4) return undefined;
  const version = payload[0] >> 4;
  if (version === 4 || version === 6) return innerPacket(payload, 0, version);
  if (payload[0] & 0xe0 || payload.readUInt16BE(2) !== 0) return undefined;
  return innerPacket(payload, 4 + 4 * payload[0], PROTOCOLS[payload[1]]);
};

/**
 * Carries the outer header's congestion mark to the packet at `at` (RFC 6040, figure 4). False means: drop
 * the packet. Packet threads call this too, so it must not allocate.
 */
export function mergeEcn(bytes: Uint8Array, outerTrafficClass: number, at = 0): boolean {
  const outer = outerTrafficClass & 3;
  if (outer !== CE && outer !== ECT_1) return true;
  const isIpv4 = bytes[at] >> 4 === 4;
  const shift = isIpv4 ? 0 : 4;
  const inner = (bytes[at + 1] >> shift) & 3;
  if (inner === NOT_ECT) return outer !== CE;
  if (inner === CE || inner === outer) return true;
  bytes[at + 1] ^= (inner ^ outer) << shift;
  if (isIpv4) {
    // RFC 1624, equation 3.
    const stored = (bytes[at + 10] << 8) | bytes[at + 11];
    const checksum = ~fold((stored ^ 0xffff) + (inner ^ 0xffff) + outer);
    bytes[at + 10] = checksum >> 8;
    bytes[at + 11] = checksum;
  }
  return true;
}

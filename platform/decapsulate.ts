// Takes tunnel headers off. Each function sees what follows the outer IP header, or UDP header for GUE.
import type { Family } from './address.ts';
import { onesSum } from './checksum.ts';
import { EtherType, Ipv4Field } from './wire.ts';

export const PROTOCOL_IPV4 = 4;
export const PROTOCOL_IPV6 = 41;
export const PROTOCOL_GRE = 47;

/** The inner packet, or undefined if the tunnel header or the inner IP header is bad. */
export type Unwrap = (payload: Buffer) => Buffer | undefined;

/** Masks of GRE's first 16 bits. */
enum Gre {
  checksum = 0x8000,
  key = 0x2000,
  sequence = 0x1000,
  /** Routing, strict source route, the top bit of recursion control, and the version (RFC 2784, section 2.3). */
  refused = 0x4c07,
}

const ETHERTYPES: Readonly<Record<number, Family>> = { [EtherType.ipv4]: 4, [EtherType.ipv6]: 6 };
const PROTOCOLS: Readonly<Record<number, Family>> = { [PROTOCOL_IPV4]: 4, [PROTOCOL_IPV6]: 6 };

const NOT_ECT = 0;
const ECT_1 = 1;
const CE = 3;

function fold(sum: number): number {
  const once = (sum & 0xffff) + (sum >>> 16);
  return (once & 0xffff) + (once >>> 16);
}

function innerPacket(payload: Buffer, at: number, family: number | undefined): Buffer | undefined {
  const header = family === 4 ? 20 : 40;
  if (at + header > payload.length || payload[at] >> 4 !== family) return undefined;
  // RFC 2003, section 3.1. The destination of an IPv6 packet takes it with any hop limit.
  if (family === 4 && payload[at + Ipv4Field.ttl] === 0) return undefined;
  const length = family === 4 ? payload.readUInt16BE(at + 2) : header + payload.readUInt16BE(at + 4);
  return length >= header && at + length <= payload.length ? payload.subarray(at, at + length) : undefined;
}

export const unwrapIpv4: Unwrap = (payload) => innerPacket(payload, 0, 4);
export const unwrapIpv6: Unwrap = (payload) => innerPacket(payload, 0, 6);

/**
 * The length of the GRE header at `at`, or 0 if the packet must be dropped. The key and sequence number of
 * RFC 2890 may have any value. It reads four bytes, and packet threads call it too, so it must not allocate.
 */
export function greHeaderBytes(view: DataView, at: number): number {
  const bits = view.getUint16(at);
  if ((bits & Gre.refused) !== 0) return 0;
  return 4 + (bits & Gre.checksum ? 4 : 0) + (bits & Gre.key ? 4 : 0) + (bits & Gre.sequence ? 4 : 0);
}

/** Whether the GRE packet of this length at `at` has a checksum, and a wrong one. */
export function failsGreChecksum(view: DataView, at: number, length: number): boolean {
  return (view.getUint16(at) & Gre.checksum) !== 0 && onesSum(view, at, length) !== 0xffff;
}

export const unwrapGre: Unwrap = (payload) => {
  if (payload.length < 4) return undefined;
  const view = new DataView(payload.buffer, payload.byteOffset, payload.length);
  const length = greHeaderBytes(view, 0);
  if (length === 0 || failsGreChecksum(view, 0, payload.length)) return undefined;
  return innerPacket(payload, length, ETHERTYPES[view.getUint16(2)]);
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

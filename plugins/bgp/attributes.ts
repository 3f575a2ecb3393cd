// The path attributes of the routes that we originate.
import type { Address } from 'maglev-lb';
import { twoByteAsn, uint16, uint32 } from './message.ts';

export const Attribute = {
  origin: 1,
  asPath: 2,
  nextHop: 3,
  med: 4,
  localPreference: 5,
  atomicAggregate: 6,
  aggregator: 7,
  communities: 8,
  mpReach: 14,
  mpUnreach: 15,
  as4Path: 17,
  as4Aggregator: 18,
  largeCommunities: 32,
} as const;

export const Flag = { optional: 0x80, transitive: 0x40, extendedLength: 0x10 } as const;

export const WELL_KNOWN = Flag.transitive;
export const OPTIONAL_TRANSITIVE = Flag.optional | Flag.transitive;
const ORIGIN_IGP = 0;
const AS_SEQUENCE = 2;

/** What the config says about our routes. */
export interface Policy {
  readonly communities: readonly number[];
  readonly largeCommunities: readonly (readonly number[])[];
  readonly med: number | undefined;
  readonly localPreference: number;
  readonly prepend: number;
}

/** What the session decides about them. */
export interface Audience {
  /** Ours. */
  readonly asn: number;
  /** The peer is in our AS. */
  readonly internal: boolean;
  readonly fourByteAsn: boolean;
}

export function encodeAttribute(flags: number, type: number, value: Uint8Array | readonly number[]): Buffer {
  const header =
    value.length > 0xff
      ? [flags | Flag.extendedLength, type, ...uint16(value.length)]
      : [flags, type, value.length];
  return Buffer.concat([Buffer.from(header), Buffer.from(value)]);
}

/** In order of type. An IPv6 next hop is not among them: it travels with the routes. */
export function encodeAttributes(policy: Policy, audience: Audience, nextHop: Address): Buffer {
  const { asn, internal, fourByteAsn } = audience;
  const path = (hop: number[]): number[] => {
    const hops = 1 + policy.prepend;
    // Inside our AS the path stays empty, since a router takes its own number for a loop.
    return internal ? [] : [AS_SEQUENCE, hops, ...Array.from({ length: hops }, () => hop).flat()];
  };
  const attributes: Buffer[] = [];
  const add = (flags: number, type: number, value: Uint8Array | number[]): void => {
    attributes.push(encodeAttribute(flags, type, value));
  };

  add(WELL_KNOWN, Attribute.origin, [ORIGIN_IGP]);
  add(WELL_KNOWN, Attribute.asPath, path(fourByteAsn ? uint32(asn) : uint16(twoByteAsn(asn))));
  if (nextHop.family === 4) add(WELL_KNOWN, Attribute.nextHop, nextHop.bytes);
  if (policy.med !== undefined) add(Flag.optional, Attribute.med, uint32(policy.med));
  if (internal) add(WELL_KNOWN, Attribute.localPreference, uint32(policy.localPreference));
  if (policy.communities.length > 0) {
    add(OPTIONAL_TRANSITIVE, Attribute.communities, policy.communities.flatMap(uint32));
  }
  if (!internal && !fourByteAsn && twoByteAsn(asn) !== asn) {
    add(OPTIONAL_TRANSITIVE, Attribute.as4Path, path(uint32(asn)));
  }
  if (policy.largeCommunities.length > 0) {
    add(OPTIONAL_TRANSITIVE, Attribute.largeCommunities, policy.largeCommunities.flat().flatMap(uint32));
  }
  return Buffer.concat(attributes);
}

// What a Linux backend needs in order to serve a VIP. `backend-setup` prints it, and `doctor` looks for it.

import type { Config, Vip } from '../../core/config/model.ts';
import type { Delivery } from '../../core/parts/doctor.ts';
import { hostPrefix } from '../../lab/plan.ts';
import {
  addressFromBytes,
  type Family,
  type Prefix,
  prefixContains,
  prefixOf,
} from '../../platform/address.ts';
import { type DeliveryOf, familyOf } from './plugin-checks.ts';

/** A VIP, with the config of the shard that serves it. */
export interface ServedVip {
  readonly vip: Vip;
  readonly config: Config;
}

export interface TunnelNeed extends NonNullable<Delivery['tunnel']> {
  /** Such as "IPv4 in GRE over IPv6". */
  readonly title: string;
  readonly outer: Family;
  readonly inner: Family;
}

export interface BackendNeeds {
  readonly onLink: boolean;
  /** The name of a tunnel that the backend must end, if no plugin says how Linux does that. */
  readonly unknownTunnel: string | undefined;
  readonly tunnels: readonly TunnelNeed[];
  /** The addresses to answer on. */
  readonly prefixes: readonly Prefix[];
  /** Those of `prefixes` that hold other services' addresses too. */
  readonly tooWide: readonly Prefix[];
}

/** A suffix VIP with more addresses than this in one prefix takes the whole prefix. */
export const MOST_SUFFIX_ADDRESSES = 4096;

export function isSingle({ address, length }: Prefix): boolean {
  return length === 8 * address.bytes.length;
}

/** Each address of the prefix that ends in the suffix, or undefined if they are too many. */
function addressesIn(prefix: Prefix, suffix: Uint8Array, bits: number): Prefix[] | undefined {
  const width = 8 * suffix.length;
  const count = 2 ** Math.max(0, width - bits - prefix.length);
  if (count > MOST_SUFFIX_ADDRESSES) return undefined;
  const toNumber = (bytes: Uint8Array): bigint => BigInt(`0x${Buffer.from(bytes).toString('hex')}`);
  const first = toNumber(prefixOf(prefix.address, width - bits).address.bytes) | toNumber(suffix);
  const addresses = Array.from({ length: count }, (_, i) => {
    const hex = (first | (BigInt(i) << BigInt(bits))).toString(16).padStart(width / 4, '0');
    return addressFromBytes(Buffer.from(hex, 'hex'));
  });
  return addresses.filter((address) => prefixContains(prefix, address)).map(hostPrefix);
}

export function addressesOf({ match }: Vip): Pick<BackendNeeds, 'prefixes' | 'tooWide'> {
  if (match.kind === 'prefix') return { prefixes: [match.prefix], tooWide: [] };
  const parts = match.group.prefixes
    .filter(({ address }) => address.family === match.suffix.family)
    .map((prefix) => ({ prefix, addresses: addressesIn(prefix, match.suffix.bytes, match.bits) }));
  return {
    prefixes: parts.flatMap(({ prefix, addresses }) => addresses ?? prefix),
    tooWide: parts.flatMap(({ prefix, addresses }) => (addresses ? [] : prefix)),
  };
}

/** `outers` are the families of the backend's own addresses in the VIP's pools. */
export function needsOf(vip: Vip, outers: readonly Family[], deliveryOf: DeliveryOf): BackendNeeds {
  const inner = familyOf(vip);
  const deliveries = [...new Set(outers)].sort().map((outer) => ({ ...deliveryOf(vip, outer), outer }));
  return {
    onLink: deliveries.some(({ onLink }) => onLink),
    unknownTunnel: deliveries.find(({ onLink, tunnel }) => !onLink && !tunnel)?.name,
    tunnels: deliveries.flatMap(({ name, tunnel, outer }) =>
      tunnel ? { ...tunnel, outer, inner, title: `IPv${inner} in ${name} over IPv${outer}` } : [],
    ),
    ...addressesOf(vip),
  };
}

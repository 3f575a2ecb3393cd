// What a Linux backend needs in order to serve a VIP. `backend-setup` prints it, and `doctor` looks for it.

import type { Config, Vip } from '../../core/config/model.ts';
import { hostPrefix } from '../../lab/plan.ts';
import {
  addressFromBytes,
  type Family,
  type Prefix,
  prefixContains,
  prefixOf,
} from '../../platform/address.ts';

export type Encap = 'gre' | 'ipip' | 'gue' | 'l2';

/** A VIP, with the config of the shard that serves it. */
export interface ServedVip {
  readonly vip: Vip;
  readonly config: Config;
}

export interface TunnelNeed {
  readonly encap: Exclude<Encap, 'l2'>;
  readonly outer: Family;
  readonly inner: Family;
  /** The device that the module makes, which takes packets from any address. */
  readonly device: string;
  readonly module: string;
  /** As `ip -details link` names it. */
  readonly kind: string;
  /** Set for GUE. */
  readonly port?: number;
}

export interface BackendNeeds {
  readonly encap: Encap;
  readonly tunnels: readonly TunnelNeed[];
  /** The addresses to answer on. */
  readonly prefixes: readonly Prefix[];
  /** Those of `prefixes` that hold other services' addresses too. */
  readonly tooWide: readonly Prefix[];
}

/** A suffix VIP with more addresses than this in one prefix takes the whole prefix. */
export const MOST_SUFFIX_ADDRESSES = 4096;

const ADDED_OVER_IPV4 = { gre: 24, ipip: 20, gue: 32 };

export function encapOf(vip: Vip): Encap {
  return (vip.pluginKeys.encap as Encap | undefined) ?? 'gre';
}

export function bytesAdded(encap: Encap, outer: Family): number {
  return encap === 'l2' ? 0 : ADDED_OVER_IPV4[encap] + (outer === 6 ? 20 : 0);
}

export function isSingle({ address, length }: Prefix): boolean {
  return length === 8 * address.bytes.length;
}

/** The kernel strips GUE's headers, and hands on the rest as IP-in-IP. */
function deviceFor(
  encap: Encap,
  outer: Family,
  inner: Family,
): Pick<TunnelNeed, 'device' | 'module' | 'kind'> {
  if (encap === 'gre') {
    return outer === 4
      ? { device: 'gre0', module: 'ip_gre', kind: 'gre' }
      : { device: 'ip6gre0', module: 'ip6_gre', kind: 'ip6gre' };
  }
  if (outer === 6) return { device: 'ip6tnl0', module: 'ip6_tunnel', kind: 'ip6tnl' };
  return inner === 4
    ? { device: 'tunl0', module: 'ipip', kind: 'ipip' }
    : { device: 'sit0', module: 'sit', kind: 'sit' };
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
export function needsOf({ vip, config }: ServedVip, outers: readonly Family[]): BackendNeeds {
  const encap = encapOf(vip);
  const inner = (vip.match.kind === 'prefix' ? vip.match.prefix.address : vip.match.suffix).family;
  const options = config.plugins.find(({ definition }) => definition.name === 'tunnels')?.options;
  const port = encap === 'gue' ? (options as { guePort: number }).guePort : undefined;
  const tunnels = [...new Set(outers)]
    .sort()
    .flatMap((outer) =>
      encap === 'l2' ? [] : { encap, outer, inner, port, ...deviceFor(encap, outer, inner) },
    );
  return { encap, tunnels, ...addressesOf(vip) };
}

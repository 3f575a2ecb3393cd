// Which VIPs a switch can serve, and what each takes of its tables.
import {
  type Address,
  type Config,
  configKey,
  type Member,
  type PortRange,
  schemas,
  type Vip,
} from 'maglev-lb';
import { tableSizeOf } from '../maglev/index.ts';

declare module 'maglev-lb' {
  interface VipKeys {
    /** Lets a switch serve this VIP. It changes the VIP's hash, and needs a small `tableSize`. */
    offload?: boolean;
  }
}

export const optsIn = configKey('vip', 'offload', schemas.boolean.default(false));

/** Counts of entries in a switch's three tables. */
export interface Entries {
  /** One for each protocol and block of ports. */
  readonly host: number;
  /** One for each slot of the lookup table. */
  readonly ecmp: number;
  /** One for each backend that has a weight. */
  readonly tunnel: number;
}

export const TABLES = ['host', 'ecmp', 'tunnel'] as const;
export const DEFAULT_TABLES: Entries = { host: 16_384, ecmp: 4096, tunnel: 512 };
/** The switch's hash action picks among at most this many. */
export const MOST_SLOTS = 65_536;

/** A reason reads on from "stays in software because". */
export type Eligibility =
  | { readonly entries: Entries; readonly address: Address; readonly reason?: undefined }
  | { readonly entries?: undefined; readonly address?: undefined; readonly reason: string };

/** The ports whose bits under `mask` equal `port`. */
export interface PortBlock {
  readonly port: number;
  readonly mask: number;
}

/** A switch matches bits and not ranges, so each range is cut into aligned powers of two. */
export function portBlocks(ranges: readonly PortRange[]): PortBlock[] {
  const blocks: PortBlock[] = [];
  for (const { first, last } of ranges) {
    for (let port = first, size = 0; port <= last; port += size) {
      size = port & -port || 0x10000;
      while (port + size - 1 > last) size >>= 1;
      blocks.push({ port, mask: 0x10000 - size });
    }
  }
  return blocks;
}

/** Undefined for a VIP on a prefix or a suffix. */
export function soleAddress({ match }: Vip): Address | undefined {
  if (match.kind !== 'prefix') return undefined;
  const { address, length } = match.prefix;
  return length === 8 * address.bytes.length ? address : undefined;
}

const vipsByAddress = new WeakMap<Config, Map<string, Vip[]>>();

function otherVipAt(address: Address, vip: Vip, config: Config): Vip | undefined {
  let index = vipsByAddress.get(config);
  if (!index) {
    index = new Map();
    for (const each of config.vips) {
      const text = soleAddress(each)?.text;
      if (text !== undefined && !index.get(text)?.push(each)) index.set(text, [each]);
    }
    vipsByAddress.set(config, index);
  }
  return index.get(address.text)?.find(({ name }) => name !== vip.name);
}

function missingFeature({ pluginKeys }: Vip): string | undefined {
  const { fragments, quic, fallback, encap = 'gre' } = pluginKeys;
  if (fragments) return 'it takes fragments, which a switch cannot follow';
  if (quic) return 'it routes by QUIC connection ID, which a switch cannot read';
  if (Array.isArray(fallback) && fallback.length > 0) return 'it has a fallback, which needs a flow table';
  if (encap !== 'gre') return `its encap is ${encap}, and Open vSwitch has only gre`;
  return undefined;
}

/** What a VIP takes on a switch while `members` serve it, or why it stays in software. */
export function eligibility(vip: Vip, config: Config, members: readonly Member[] = vip.members): Eligibility {
  if (!optsIn.of(vip)) return { reason: 'it has not opted in with offload: true' };
  const missing = missingFeature(vip);
  if (missing) return { reason: missing };
  const address = soleAddress(vip);
  if (!address) return { reason: 'it has more than one address, and a switch announces host routes' };
  const other = otherVipAt(address, vip, config);
  if (other) {
    return { reason: `it shares its address with ${JSON.stringify(other.name)}, and a route moves both` };
  }
  const ecmp = tableSizeOf(vip);
  if (ecmp > MOST_SLOTS) return { reason: `its tableSize of ${ecmp} is more than a switch can hash over` };
  const tunnel = members.filter(({ weight }) => weight > 0).length;
  if (tunnel === 0) return { reason: 'it has no backend for new flows' };
  return { address, entries: { host: vip.protocols.length * portBlocks(vip.ports).length, ecmp, tunnel } };
}

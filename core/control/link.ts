import { type Address, type Prefix, parseAddress, parsePrefix } from '../../platform/address.ts';
import type { Egress, NextHopObstacle } from '../../platform/next-hop.ts';
import type { Config, Report, Vip } from '../config/model.ts';
import type { Claim } from './api.ts';

export type { Egress, NextHopObstacle };

export type PluginClaim = Claim & { readonly plugin: string };

export interface RouteEntry {
  readonly prefix: Prefix;
  /** Unset while the next hop is not known. */
  readonly mac: Uint8Array | undefined;
}

/** What the port is attached to. The config's `source`, `mtu` and `nextHopMac` override it. */
export interface Link {
  readonly mac: Uint8Array;
  readonly mtu: number;
  readonly addresses: readonly Address[];
  readonly up?: boolean;
  /** It knows no next hop of its own. */
  readonly needsNextHopMac?: boolean;
  /** A generation for this config is about to send to these addresses. */
  prepare(config: Config, destinations: readonly Address[]): Promise<void>;
  /** The generation is built, and is about to want these packets besides those to its VIPs. */
  receive?(config: Config, claims: readonly PluginClaim[]): Promise<void>;
  obstacleTo?(destination: Address, way: Egress): NextHopObstacle | undefined;
  /** The longest IP packet that can leave for a destination. */
  mtuTo?(destination: Address): number;
  /** What may keep a VIP's packets from arriving. */
  warningFor?(vip: Vip): string | undefined;
  macFor(destination: Address): Uint8Array | undefined;
  onLinkMac(destination: Address): Uint8Array | undefined;
  routes(): readonly RouteEntry[];
}

export function routesThrough(mac: Uint8Array | undefined): RouteEntry[] {
  return ['0.0.0.0/0', '::/0'].map((text) => ({ prefix: parsePrefix(text), mac }));
}

/** A link with no kernel to ask, where everything goes to one MAC, if any. */
export function fixedLink(own: Pick<Link, 'mac' | 'mtu' | 'addresses'>, nextHop?: Uint8Array): Link {
  return {
    ...own,
    needsNextHopMac: nextHop === undefined,
    prepare: async () => {},
    macFor: () => nextHop,
    onLinkMac: () => nextHop,
    routes: () => routesThrough(nextHop),
  };
}

/** Stands in for the machine in `check`, `replay` and tests. */
export function offlineLink(): Link {
  const addresses = ['192.0.2.254', '2001:db8::fe'].map(parseAddress);
  return fixedLink(
    { mac: Uint8Array.of(2, 0, 0, 0, 0, 1), mtu: 1500, addresses },
    Uint8Array.of(2, 0, 0, 0, 0, 2),
  );
}

/** The address that tunnels of each family come from. */
export function sourcesOf(config: Config, link: Link): Address[] {
  const candidates = [...config.source, ...link.addresses];
  return [4, 6].flatMap((family) => candidates.find((address) => address.family === family) ?? []);
}

/** Reports a family of backends that no tunnel could come from. */
export function checkSources(config: Config, link: Link, report: Report): void {
  const missing = [4, 6].filter(
    (family) => !sourcesOf(config, link).some((source) => source.family === family),
  );
  for (const family of missing) {
    for (const members of new Set(config.vips.map((vip) => vip.members))) {
      const member = members.find(({ address }) => address.family === family);
      if (!member) continue;
      const needs = `the backend ${member.address.text} needs an IPv${family} address for its tunnel to come from`;
      report.error(['source'], `${needs}, and the port has none. Add one to source`);
      break;
    }
  }
}

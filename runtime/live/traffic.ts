// Which packets on a Linux interface are the balancer's, for a driver that takes them from the kernel.

import type { Config, Vip } from '../../core/config/model.ts';
import type { Claim } from '../../core/control/api.ts';
import type { PluginClaim } from '../../core/control/link.ts';
import type { Address, Family, Prefix } from '../../platform/address.ts';
import type { Traffic } from '../../platform/dpdk/xdp-rules.ts';
import { PrefixMap } from '../../platform/linux/prefix-map.ts';
import { IpProtocol } from '../../platform/wire.ts';

export function vipPrefixes(vips: readonly Vip[]): Prefix[] {
  const own = vips.flatMap(({ match }) => (match.kind === 'prefix' ? [match.prefix] : []));
  const groups = new Set(vips.flatMap(({ match }) => (match.kind === 'suffix' ? [match.group] : [])));
  return [...own, ...[...groups].flatMap(({ prefixes }) => prefixes)];
}

/** A prefix in which both this shard and another have a VIP. XDP would take the other's packets too. */
export function sharedWithOtherShard({ vips, otherVips }: Config): Prefix | undefined {
  if (otherVips.length === 0) return undefined;
  const firstInside = (inner: readonly Prefix[], outer: readonly Prefix[]): Prefix | undefined => {
    const map = PrefixMap.of(outer);
    return inner.find(({ address, length }) => map.match(address.family, address.bytes, 0, length));
  };
  const [ours, theirs] = [vips, otherVips].map(vipPrefixes);
  return firstInside(ours, theirs) ?? firstInside(theirs, ours);
}

/** The IP protocols that plugins take at the tunnel addresses. */
export function protocolsOf(claims: readonly Claim[]): { family: Family; protocol: number }[] {
  return claims.flatMap((claim) => {
    if ('to' in claim) return [];
    const families = new Set(claim.from.map(({ address }) => address.family));
    return [...families].map((family) => ({ family, protocol: claim.protocol }));
  });
}

export interface Host {
  readonly mac: Uint8Array;
  /** The tunnel addresses. */
  readonly sources: readonly Address[];
  /** The addresses of the port's interface, and those of all. */
  readonly onPort: readonly Address[];
  readonly anywhere: readonly Address[];
}

/** The one address of a VIP that has only one. */
function addressOf({ match }: Vip): string | undefined {
  if (match.kind !== 'prefix') return undefined;
  const { address, length } = match.prefix;
  return length === 8 * address.bytes.length ? address.text : undefined;
}

export function trafficOf({ vips }: Config, claims: readonly Claim[], host: Host): Traffic {
  // A VIP on another interface, such as `lo`, is there for a routing daemon to announce, and is wholly ours.
  const named = new Set(vips.map(addressOf));
  const kept = [...host.sources, ...host.onPort, ...host.anywhere.filter(({ text }) => !named.has(text))];
  const hostAddresses = new Map(kept.map((address) => [address.text, address]));
  return {
    mac: host.mac,
    destinations: [...vipPrefixes(vips), ...claims.flatMap((claim) => ('to' in claim ? claim.to : []))],
    hostAddresses: [...hostAddresses.values()],
    sources: claims.flatMap((claim) =>
      'to' in claim
        ? []
        : host.sources.flatMap((to) =>
            claim.from
              .filter(({ address }) => address.family === to.family)
              .map((from) => ({ to, protocol: claim.protocol, from })),
          ),
    ),
    ports: vips.flatMap((vip) => {
      const to = hostAddresses.get(addressOf(vip) ?? '');
      if (!to) return [];
      return vip.protocols.flatMap((name) =>
        vip.ports.map((range) => ({ to, protocol: IpProtocol[name], range })),
      );
    }),
  };
}

/** Says so if a plugin claims nothing but an address that stays the kernel's. */
export function futileClaim(claims: readonly PluginClaim[], { hostAddresses }: Traffic): string | undefined {
  const kept = new Set(hostAddresses.map(({ text, bytes }) => `${text}/${8 * bytes.length}`));
  for (const claim of claims) {
    const own = 'to' in claim && claim.to.find(({ text }) => kept.has(text));
    if (!own) continue;
    const fault = `it claims ${own.address.text}, an address of this host, and af_xdp cannot give the kernel back its own packets`;
    return `plugin "${claim.plugin}": ${fault}. Claim one protocol with { protocol, from }, or use the driver af_packet`;
  }
  return undefined;
}

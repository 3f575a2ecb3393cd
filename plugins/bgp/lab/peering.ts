// How a balancer in a lab cluster comes to speak BGP with the lab's router, whatever its config says.
import type { Config, LabContext, LabHooks } from 'maglev-lb';
import { type Options, optionsSchema } from '../options.ts';
import { BALANCER_ASN, bfdOf, peerWith, ROUTER_ASN, startBird } from './bird.ts';
import { labRouter } from './router.ts';

export function setUp(lab: LabContext<Options>): LabHooks {
  lab.provide(labRouter, (cluster) => ({
    routerAsn: ROUTER_ASN,
    asn: BALANCER_ASN,
    bfd: peerWith(lab, cluster),
  }));
  return {
    plan() {
      for (const cluster of lab.clusters) if (cluster.wantsAnnouncements) peerWith(lab, cluster);
    },
    start: () => startBird(lab, lab.router, lab.clusters),
    balancer({ address }, cluster) {
      const bfd = bfdOf(cluster);
      if (!bfd) return undefined;
      const settings = {
        asn: BALANCER_ASN,
        routerId: address[4],
        localAddress: address[4],
        nextHop: [address[4], address[6]],
        bfd: { interval: `${bfd.interval}ms`, multiplier: bfd.multiplier },
        peers: [{ address: cluster.gateway[4], asn: ROUTER_ASN }],
      };
      return { settings };
    },
  };
}

/** Keeps what the config's own options say that does not depend on its routers. */
export function configure(settings: unknown, own: Options | undefined, { prefixGroups }: Config): Options {
  // The lab has one site, so all of a prefix group is this cluster's.
  const groups = prefixGroups.flatMap((group) => group.prefixes);
  return {
    ...optionsSchema.parse(settings),
    drainTime: own?.drainTime,
    aggregates: [...(own?.aggregates ?? []), ...groups],
    ownPrefixes: [...(own?.ownPrefixes ?? []), ...groups],
  };
}

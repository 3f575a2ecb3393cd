// How a balancer in a lab cluster comes to speak BGP with the lab's router, whatever its config says.
import type { Config } from '../../../core/config/model.ts';
import { bgp } from '../index.ts';
import type { Options } from '../options.ts';
import type { Resolved } from '../../../runtime/config/resolve.ts';
import type { Dual } from '../../../lab/plan.ts';

export const ROUTER_ASN = 65000;
export const BALANCER_ASN = 65001;
const VARIABLE = 'MAGLEV_LAB_BGP';

export interface BfdTimers {
  /** Milliseconds. */
  readonly interval: number;
  readonly multiplier: number;
}

/** The environment that makes `maglev run` peer with the router. */
export function peeringEnvironment(own: Dual, router: Dual, bfd: BfdTimers): NodeJS.ProcessEnv {
  const options = {
    asn: BALANCER_ASN,
    routerId: own[4],
    localAddress: own[4],
    nextHop: [own[4], own[6]],
    bfd: { interval: `${bfd.interval}ms`, multiplier: bfd.multiplier },
    peers: [{ address: router[4], asn: ROUTER_ASN }],
  };
  return { [VARIABLE]: JSON.stringify(options) };
}

/** What the config's own `bgp` says that does not depend on its routers. */
function keptOptions({ plugins, prefixGroups }: Config): Partial<Options> {
  const own = plugins.find(({ definition }) => definition.name === bgp.definition.name)?.options;
  const { drainTime, aggregates = [], ownPrefixes = [] } = (own ?? {}) as Partial<Options>;
  // The lab has one site, so all of a prefix group is this cluster's.
  const groups = prefixGroups.flatMap((group) => group.prefixes);
  return { drainTime, aggregates: [...aggregates, ...groups], ownPrefixes: [...ownPrefixes, ...groups] };
}

/** Changes nothing outside a lab cluster. */
export function withLabPeering(resolved: Resolved): Resolved {
  const given = process.env[VARIABLE];
  if (!given) return resolved;
  const { config } = resolved;
  const { definition } = bgp;
  const options = { ...(definition.options?.parse(JSON.parse(given)) as Options), ...keptOptions(config) };
  const others = config.plugins.filter((plugin) => plugin.definition.name !== definition.name);
  return { ...resolved, config: { ...config, plugins: [...others, { definition, options }] } };
}

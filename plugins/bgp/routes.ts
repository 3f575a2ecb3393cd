// Which routes stand for each VIP, and which of them to announce.
import { type Address, addressFromBytes, type PlannedVip, type Prefix, type Vip } from 'maglev-lb';
import type { Routes } from './announced.ts';

export interface RouteOptions {
  readonly aggregates: readonly Prefix[];
  readonly ownPrefixes: readonly Prefix[];
}

/** Whether `inner` lies wholly in `outer`. It compares bytes in place, since it runs for every VIP. */
function covers(outer: Prefix, inner: Prefix): boolean {
  if (outer.address.family !== inner.address.family || outer.length > inner.length) return false;
  for (let i = 0; 8 * i < outer.length; i++) {
    const ignored = Math.max(0, 8 * (i + 1) - outer.length);
    if ((outer.address.bytes[i] ^ inner.address.bytes[i]) >> ignored) return false;
  }
  return true;
}

/** The host route for a prefix's first address, with its low `bits` taken from the suffix. */
function withSuffix({ address }: Prefix, suffix: Address, bits: number): Prefix {
  const bytes = address.bytes.map((byte, i) => {
    const mask = (1 << Math.min(8, Math.max(0, bits - 8 * (address.bytes.length - 1 - i)))) - 1;
    return (byte & ~mask) | (suffix.bytes[i] & mask);
  });
  const host = addressFromBytes(bytes);
  return { address: host, length: 8 * bytes.length, text: `${host.text}/${8 * bytes.length}` };
}

function ownRoutes({ match }: Vip, ownPrefixes: readonly Prefix[]): Prefix[] {
  if (match.kind === 'prefix') return [match.prefix];
  return ownPrefixes
    .filter((own) => own.address.family === match.suffix.family)
    .flatMap((own) => {
      const route = withSuffix(own, match.suffix, match.bits);
      return covers(own, route) && match.group.prefixes.some((prefix) => covers(prefix, route))
        ? [route]
        : [];
    });
}

/** The routes of one config's VIPs. Each is worked out once, however many generations the config has. */
export class RouteTable {
  readonly #options: RouteOptions;
  readonly #known = new WeakMap<Vip, readonly Prefix[]>();

  constructor(options: RouteOptions) {
    this.#options = options;
  }

  /** A route inside aggregates gives way to them. */
  routesOf(vip: Vip): readonly Prefix[] {
    let routes = this.#known.get(vip);
    if (!routes) {
      routes = ownRoutes(vip, this.#options.ownPrefixes).flatMap((route) => {
        const aggregates = this.#options.aggregates.filter((aggregate) => covers(aggregate, route));
        return aggregates.length > 0 ? aggregates : [route];
      });
      this.#known.set(vip, routes);
    }
    return routes;
  }

  /**
   * The routes for which some VIP can serve. A VIP that waits for its first health round keeps a route of
   * `previous` but adds none. Returns `previous` itself if nothing has changed.
   */
  serving(
    vips: readonly Pick<PlannedVip, 'config' | 'members' | 'fallback' | 'pending'>[],
    previous: Routes,
  ): Routes {
    const routes = new Map<string, Prefix>();
    let grown = false;
    for (const vip of vips) {
      if (vip.members.length === 0 && !vip.fallback) continue;
      for (const route of this.routesOf(vip.config)) {
        const isNew = !previous.has(route.text);
        if (isNew && vip.pending) continue;
        routes.set(route.text, route);
        grown ||= isNew;
      }
    }
    return grown || routes.size !== previous.size ? routes : previous;
  }
}

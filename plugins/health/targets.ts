// Works out which checks run on which addresses.
import type { Address, Config, Member, Report, Vip } from 'maglev-lb';
import type { Check, PoolChecks } from './checks.ts';

const MOST_TARGETS = 200_000;

export interface CheckedVip extends Vip {
  readonly address: Address;
  /** Names its tunnel, which VIPs with one address and `encap` share, whatever they are called. */
  readonly way: string;
}

/** One check on one backend. */
export interface Target {
  /** Targets with one key run once. */
  readonly key: string;
  readonly check: Check;
  readonly backend: Address;
  readonly port: number;
  /** Set if the check goes through this VIP's tunnel. */
  readonly vip: CheckedVip | undefined;
  /** Why it can never run. A config is refused for that, so the backend is one that a plugin has added. */
  readonly fault?: string;
}

/** For each member of a list, in its order: the targets that it must pass. */
export type Coverage = readonly (readonly Target[])[];

export function addressOf({ match }: Vip): Address | undefined {
  if (match.kind !== 'prefix') return undefined;
  const { address, length } = match.prefix;
  return length === 8 * address.bytes.length ? address : undefined;
}

/** The key belongs to the tunnels plugin, which may be off. */
function encapOf(vip: Vip): unknown {
  return vip.pluginKeys.encap ?? 'gre';
}

function firstPortOf(vip: Vip): number {
  return vip.ports[0].first;
}

function whyNoTunnel(vip: Vip, { port }: Check): string | undefined {
  const lead = 'a check here has tunnel: true,';
  const advice = 'Give this VIP a pool with direct checks';
  if (!addressOf(vip)) return `${lead} which needs a VIP with one address. ${advice}`;
  if (encapOf(vip) === 'l2') return `${lead} and encap "l2" has no tunnel. ${advice}`;
  if (port === undefined && firstPortOf(vip) === 0)
    return `${lead} and this VIP takes every port. Give the check a port`;
  return undefined;
}

interface Known {
  /** The checks that cover any of the members. */
  readonly checks: readonly Check[];
  readonly tunnels: boolean;
  /** By what of a VIP decides its targets, which is nothing unless a check goes through the tunnel. */
  readonly coverages: Map<string, Coverage>;
}

/** The targets of one config. */
export class Targets {
  private readonly lists = new WeakMap<readonly Member[], Known>();

  constructor(private readonly byPool: PoolChecks) {}

  get hasChecks(): boolean {
    return this.byPool.size > 0;
  }

  /** Undefined if no check covers any member. Without a VIP, checks through the tunnel are left out. */
  async coverage(
    members: readonly Member[],
    vip: Vip | undefined,
    pace: () => unknown,
  ): Promise<Coverage | undefined> {
    const { checks, tunnels, coverages } = this.know(members);
    if (checks.length === 0) return undefined;
    const tunnelled = tunnels ? vip : undefined;
    const address = tunnelled && addressOf(tunnelled);
    const way = tunnelled ? `${address?.text} ${encapOf(tunnelled)}` : '';
    const through = tunnelled && address && { ...tunnelled, address, way };
    const variant = tunnelled ? `${way} ${firstPortOf(tunnelled)}` : '';
    const known = coverages.get(variant);
    if (known) return known;

    const targetOf = (check: Check, backend: Address): Target => {
      const port = check.port ?? firstPortOf(tunnelled as Vip);
      const key = `${check.id} ${backend.text} ${port} ${check.tunnel ? way : ''}`;
      const fault = check.tunnel ? whyNoTunnel(tunnelled as Vip, check) : undefined;
      return { key, check, backend, port, fault, vip: check.tunnel && !fault ? through : undefined };
    };
    const coverage: Target[][] = [];
    for (const { address: backend, pools } of members) {
      const runnable = this.checksOn(pools).filter(({ tunnel }) => tunnelled || !tunnel);
      if (coverage.push(runnable.map((check) => targetOf(check, backend))) % 256 === 0) await pace();
    }
    coverages.set(variant, coverage);
    return coverage;
  }

  /** Reports the checks that could not run. */
  vet(config: Config, report: Report): void {
    for (const vip of config.vips) {
      const tunnelled = this.know(vip.members).checks.filter(({ tunnel }) => tunnel);
      const fault = tunnelled.map((check) => whyNoTunnel(vip, check)).find(Boolean);
      if (fault) report.error(['vips', vip.name, 'pools'], fault);
    }
    if (this.exceedsLimit(config)) {
      const limit = `past the limit of ${MOST_TARGETS.toLocaleString('en')} pairs of a check and a backend`;
      report.error(['pools'], `${limit}. Use fewer checks, or split the config into shards`);
    }
  }

  private exceedsLimit({ vips }: Config): boolean {
    const direct = new Set<string>();
    const seen = new Set<readonly Member[]>();
    let tunnelled = 0;
    for (const { members } of vips) {
      const { checks, tunnels } = this.know(members);
      if (checks.length === 0 || (seen.has(members) && !tunnels)) continue;
      seen.add(members);
      for (const { address, pools } of members) {
        for (const { id, port, tunnel } of this.checksOn(pools)) {
          if (tunnel) tunnelled++;
          else direct.add(`${id} ${address.text} ${port}`);
        }
        if (direct.size + tunnelled > MOST_TARGETS) return true;
      }
    }
    return false;
  }

  private checksOn(pools: Iterable<string>): Check[] {
    return [...pools].flatMap((pool) => this.byPool.get(pool) ?? []);
  }

  private know(members: readonly Member[]): Known {
    let known = this.lists.get(members);
    if (!known) {
      const checks =
        this.byPool.size === 0 ? [] : this.checksOn(new Set(members.flatMap(({ pools }) => pools)));
      known = { checks, tunnels: checks.some(({ tunnel }) => tunnel), coverages: new Map() };
      this.lists.set(members, known);
    }
    return known;
  }
}

// Works out which checks run on which addresses.
import type { Address, Config, Member, Report, Vip } from '../../core/index.ts';
import type { Check, PoolChecks } from './checks.ts';

const MOST_TARGETS = 200_000;

export type CheckedVip = Vip & { readonly address: Address };

/** One check on one backend. */
export interface Target {
  /** Targets with one key run once. */
  readonly key: string;
  readonly check: Check;
  readonly backend: Address;
  readonly port: number;
  /** Set if the check goes through this VIP's tunnel. */
  readonly vip: CheckedVip | undefined;
}

/** For each member of a list, in its order: the targets that it must pass. */
export type Coverage = readonly (readonly Target[])[];

function addressOf({ match }: Vip): Address | undefined {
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

  /** Undefined if no check covers any member. Without a VIP, checks through the tunnel are left out. */
  async coverage(
    members: readonly Member[],
    vip: Vip | undefined,
    pace: () => unknown,
  ): Promise<Coverage | undefined> {
    const { checks, tunnels, coverages } = this.know(members);
    if (checks.length === 0) return undefined;
    const address = tunnels && vip ? addressOf(vip) : undefined;
    const through = vip && address && { ...vip, address };
    const way = through ? `${through.address.text} ${encapOf(through)}` : '';
    const variant = through ? `${way} ${firstPortOf(through)}` : '';
    const known = coverages.get(variant);
    if (known) return known;

    const coverage: Target[][] = [];
    for (const { address: backend, pools } of members) {
      const runnable = this.checksOn(pools).filter(({ tunnel }) => through || !tunnel);
      const targets = runnable.map((check): Target => {
        const port = check.port ?? firstPortOf(through as Vip);
        const key = `${check.id} ${backend.text} ${port} ${check.tunnel ? way : ''}`;
        return { key, check, backend, port, vip: check.tunnel ? through : undefined };
      });
      if (coverage.push(targets) % 256 === 0) await pace();
    }
    coverages.set(variant, coverage);
    return coverage;
  }

  /** Reports the checks that could not run. */
  vet(config: Config, report: Report): void {
    for (const vip of config.vips) {
      const tunnelled = this.know(vip.members).checks.filter(({ tunnel }) => tunnel);
      if (tunnelled.length === 0) continue;
      const refuse = (fault: string): void =>
        report.error(['vips', vip.name, 'pools'], `a check here has tunnel: true, ${fault}`);
      const advice = 'Give this VIP a pool with direct checks';
      if (!addressOf(vip)) refuse(`which needs a VIP with one address. ${advice}`);
      else if (encapOf(vip) === 'l2') refuse(`and encap "l2" has no tunnel. ${advice}`);
      else if (firstPortOf(vip) === 0 && tunnelled.some(({ port }) => port === undefined))
        refuse('and this VIP takes every port. Give the check a port');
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

// Decides, for each generation, which backends serve each VIP and pool.
import type { Address, Config, Member, Plan, PlannedPool, PlannedVip } from 'maglev-lb';
import { HealthVerdict, type History, historyOf, Judgement } from './judgement.ts';
import { failOpen } from './keys.ts';
import type { Monitor } from './monitor.ts';
import { findPredecessors } from './predecessors.ts';
import { awaitsOthers } from './recovery.ts';
import { cannotRun } from './scheduler.ts';
import type { Coverage, Targets } from './targets.ts';

export type VipState = 'pending' | 'serving' | 'down' | 'failing-open';

interface VipRecord {
  readonly judgement: Judgement;
  /** Undefined if none of its backends has a check. */
  readonly coverage: Coverage | undefined;
  readonly state: VipState;
  /** It has had backends or used its fallback, now or in an earlier generation. */
  readonly hasServed: boolean;
  readonly members: readonly Member[];
  /** Those are of an earlier config, and serve until this one's have their results. */
  readonly hasStandIns: boolean;
}

/** What one plan decided. The next starts from it, if it is committed. */
export interface Decisions {
  readonly config: Config | undefined;
  readonly vips: Map<string, VipRecord>;
  readonly pools: Map<string, Judgement>;
  readonly coverages: Set<Coverage>;
  /** The backends that fail a check, by address. */
  readonly down: Map<string, Address>;
  /** Backends that are up again wait for others, so a later plan may differ with no change of state. */
  isWaiting: boolean;
}

export function noDecisions(config?: Config): Decisions {
  const none = { vips: new Map(), pools: new Map(), down: new Map() };
  return { config, ...none, coverages: new Set(), isWaiting: false };
}

const NOBODY: readonly Member[] = [];

function remember<Key, Value>(map: Map<Key, Value>, key: Key, make: () => Value): Value {
  if (!map.has(key)) map.set(key, make());
  return map.get(key) as Value;
}

export class Planner {
  readonly decisions: Decisions;
  private readonly byHistory = new Map<Coverage, Map<History | undefined, Judgement>>();
  /** Lists with the same verdicts get one judgement, so that VIPs that shared an array still share one. */
  private readonly byVerdicts = new Map<readonly Member[], Map<string, Judgement>>();
  private readonly standIns = new Map<Judgement, Map<readonly Member[], readonly Member[] | undefined>>();
  private addressesInService: Set<string> | undefined;

  constructor(
    private readonly plan: Plan,
    private readonly targets: Targets,
    private readonly before: Decisions,
    private readonly monitor: Pick<Monitor, 'probes' | 'now'>,
  ) {
    this.decisions = noDecisions(plan.config);
  }

  async decide(): Promise<Decisions> {
    const { plan, before, decisions } = this;
    const pace = (): unknown => plan.pace();
    const predecessors =
      before.config && before.config !== plan.config && this.targets.hasChecks
        ? await findPredecessors(plan.config.vips, before.config.vips, pace)
        : undefined;
    for (const vip of plan.vips) {
      const earlier = predecessors?.get(vip.config) ?? [vip.config];
      await this.decideVip(
        vip,
        earlier.flatMap(({ name }) => before.vips.get(name) ?? []),
      );
    }
    // A pool that is new may be one of these under another name.
    const gone = historyOf([...before.pools].flatMap(([name, old]) => (plan.pools.has(name) ? [] : old)));
    for (const [name, pool] of plan.pools) {
      const coverage = await this.targets.coverage(pool.members, undefined, pace);
      const judgement = await this.judge(pool, coverage, before.pools.get(name) ?? gone);
      decisions.pools.set(name, judgement);
      pool.members = judgement.healthy;
    }
    return decisions;
  }

  private async decideVip(vip: PlannedVip, predecessors: readonly VipRecord[]): Promise<void> {
    const coverage = await this.targets.coverage(vip.members, vip.config, () => this.plan.pace());
    const judgement = await this.judge(vip, coverage, historyOf(predecessors.map((old) => old.judgement)));
    const earlier: VipRecord | undefined =
      predecessors.find(({ members }) => members.length > 0) ??
      predecessors.find(({ hasServed }) => hasServed) ??
      predecessors[0];
    const standIns = earlier && this.standInsFor(judgement, earlier);
    let state: VipState = 'serving';
    if (earlier && standIns) state = earlier.state;
    else if (this.isPending(judgement, earlier)) state = 'pending';
    else if (judgement.isOut) state = failOpen.of(vip.config) ? 'failing-open' : 'down';

    // With some of its backends, a pending VIP would move open flows to those that answered first.
    if (state === 'pending') vip.members = NOBODY;
    else vip.members = standIns ?? (state === 'failing-open' ? judgement.allProven : judgement.healthy);
    vip.pending ||= state === 'pending';
    const hasServed = earlier?.hasServed || vip.members.length > 0 || (state === 'down' && vip.fallback);
    this.decisions.vips.set(vip.config.name, {
      judgement,
      coverage,
      state,
      hasServed,
      members: vip.members,
      hasStandIns: standIns !== undefined,
    });
  }

  /** A new VIP does not wait if it has backends that have passed its checks, and serve other VIPs already. */
  private isPending(judgement: Judgement, earlier: VipRecord | undefined): boolean {
    if (!judgement.awaitsResults || earlier?.hasServed) return false;
    if (earlier?.state === 'pending' || !judgement.hasActive) return true;
    this.addressesInService ??= new Set(
      [...new Set(Array.from(this.before.vips.values(), ({ members }) => members))].flatMap((members) =>
        members.map(({ address }) => address.text),
      ),
    );
    return !judgement.healthy.some(
      ({ address, weight }) => weight > 0 && this.addressesInService?.has(address.text),
    );
  }

  /** A reload that leaves only unproven backends for new flows must not empty the VIP while they are checked. */
  private standInsFor(judgement: Judgement, earlier: VipRecord): readonly Member[] | undefined {
    if (!judgement.awaitsActive || (judgement.hasActive && !earlier.hasStandIns)) return undefined;
    const known = remember(this.standIns, judgement, () => new Map());
    return remember(known, earlier.members, () => {
      const members = earlier.members.filter(
        ({ address }) => judgement.verdictOn(address.text) !== HealthVerdict.down,
      );
      if (!members.some(({ weight }) => weight > 0)) return undefined;
      for (const { address } of members) this.plan.backendId(address);
      return members;
    });
  }

  private async judge(
    list: PlannedPool | PlannedVip,
    coverage: Coverage | undefined,
    earlier: History | undefined,
  ): Promise<Judgement> {
    const { plan, monitor, decisions } = this;
    const { members } = list;
    const alike = remember(this.byVerdicts, members, () => new Map<string, Judgement>());
    if (!coverage) return remember(alike, '', () => new Judgement(members));
    decisions.coverages.add(coverage);
    const histories = remember(this.byHistory, coverage, () => new Map<History | undefined, Judgement>());
    const known = histories.get(earlier);
    if (known) return known;

    const verdicts = Buffer.alloc(members.length);
    const stuck: number[] = [];
    for (const [i, { address }] of members.entries()) {
      const probes = coverage[i].map(({ key }) => monitor.probes.get(key));
      if (probes.some((probe) => probe?.up === false)) verdicts[i] = HealthVerdict.down;
      else if (probes.every((probe) => probe?.up)) verdicts[i] = HealthVerdict.up;
      else verdicts[i] = earlier?.verdictOn(address.text) ?? HealthVerdict.unproven;
      if (verdicts[i] === HealthVerdict.unproven && probes.some((probe) => probe && cannotRun(probe)))
        stuck.push(i);
      if (verdicts[i] === HealthVerdict.down) decisions.down.set(address.text, address);
      // A backend that is out keeps its id, for its flows and for checks through the tunnel.
      if ('config' in list) plan.backendId(address);
      if (i % 256 === 0) await plan.pace();
    }
    if (earlier?.isDark && verdicts.includes(HealthVerdict.up)) {
      const results = coverage.map((targets) => targets.flatMap(({ key }) => monitor.probes.get(key) ?? []));
      if (awaitsOthers(results, monitor.now())) {
        verdicts.set(
          verdicts.map((verdict) => (verdict === HealthVerdict.up ? HealthVerdict.down : verdict)),
        );
        decisions.isWaiting = true;
      }
    }
    // Backends that have passed do not wait for a check that cannot run.
    if (stuck.length > 0 && members.some(({ weight }, i) => weight > 0 && verdicts[i] === HealthVerdict.up))
      for (const i of stuck) verdicts[i] = HealthVerdict.unprovable;
    const judgement = remember(alike, verdicts.toString('latin1'), () => new Judgement(members, verdicts));
    histories.set(earlier, judgement);
    return judgement;
  }
}

// Decides, for each generation, which backends serve each VIP and pool.
import type { Address, Member, Plan, PlannedPool, PlannedVip } from '../../core/index.ts';
import { Judgement, Verdict } from './judgement.ts';
import { failOpen } from './keys.ts';
import type { Monitor } from './monitor.ts';
import { awaitsOthers } from './recovery.ts';
import type { Coverage, Targets } from './targets.ts';

export type VipState = 'pending' | 'serving' | 'down' | 'failing-open';

interface VipRecord {
  readonly judgement: Judgement;
  /** Undefined if none of its backends has a check. */
  readonly coverage: Coverage | undefined;
  readonly state: VipState;
  /** It has had backends, now or in an earlier generation. */
  readonly hasServed: boolean;
  readonly members: readonly Member[];
  /** Those are of an earlier config, and serve until this one's have their results. */
  readonly hasStandIns: boolean;
}

/** What one plan decided. The next starts from it, if it is committed. */
export interface Decisions {
  readonly vips: Map<string, VipRecord>;
  readonly pools: Map<string, Judgement>;
  readonly coverages: Set<Coverage>;
  /** The backends that fail a check, by address. */
  readonly down: Map<string, Address>;
  /** Backends that are up again wait for others, so a later plan may differ with no change of state. */
  isWaiting: boolean;
}

export function noDecisions(): Decisions {
  return { vips: new Map(), pools: new Map(), coverages: new Set(), down: new Map(), isWaiting: false };
}

const NOBODY: readonly Member[] = [];

function remember<Key, Value>(map: Map<Key, Value>, key: Key, make: () => Value): Value {
  if (!map.has(key)) map.set(key, make());
  return map.get(key) as Value;
}

export class Planner {
  readonly decisions = noDecisions();
  private readonly byHistory = new Map<Coverage, Map<Judgement | undefined, Judgement>>();
  /** Lists with the same verdicts get one judgement, so that VIPs that shared an array still share one. */
  private readonly byVerdicts = new Map<readonly Member[], Map<string, Judgement>>();
  private readonly standIns = new Map<Judgement, Map<readonly Member[], readonly Member[] | undefined>>();

  constructor(
    private readonly plan: Plan,
    private readonly targets: Targets,
    private readonly before: Decisions,
    private readonly monitor: Pick<Monitor, 'probes' | 'now'>,
  ) {}

  async decide(): Promise<Decisions> {
    const { plan, before, decisions } = this;
    for (const vip of plan.vips) await this.decideVip(vip);
    for (const [name, pool] of plan.pools) {
      const coverage = await this.targets.coverage(pool.members, undefined, () => plan.pace());
      const judgement = await this.judge(pool, coverage, before.pools.get(name));
      decisions.pools.set(name, judgement);
      pool.members = judgement.healthy;
    }
    return decisions;
  }

  private async decideVip(vip: PlannedVip): Promise<void> {
    const earlier = this.before.vips.get(vip.config.name);
    const coverage = await this.targets.coverage(vip.members, vip.config, () => this.plan.pace());
    const judgement = await this.judge(vip, coverage, earlier?.judgement);
    const standIns = earlier && this.standInsFor(judgement, earlier);
    let state: VipState = 'serving';
    if (earlier && standIns) state = earlier.state;
    else if (judgement.awaitsResults && !earlier?.hasServed) state = 'pending';
    else if (judgement.isOut) state = failOpen.of(vip.config) ? 'failing-open' : 'down';

    // With some of its backends, a pending VIP would move open flows to those that answered first.
    if (state === 'pending') vip.members = NOBODY;
    else vip.members = standIns ?? (state === 'failing-open' ? judgement.allProven : judgement.healthy);
    vip.pending ||= state === 'pending';
    const hasServed = earlier?.hasServed || vip.members.length > 0;
    this.decisions.vips.set(vip.config.name, {
      judgement,
      coverage,
      state,
      hasServed,
      members: vip.members,
      hasStandIns: standIns !== undefined,
    });
  }

  /** A reload that leaves only unproven backends for new flows must not empty the VIP while they are checked. */
  private standInsFor(judgement: Judgement, earlier: VipRecord): readonly Member[] | undefined {
    if (!judgement.awaitsActive || (judgement.hasActive && !earlier.hasStandIns)) return undefined;
    const known = remember(this.standIns, judgement, () => new Map());
    return remember(known, earlier.members, () => {
      const members = earlier.members.filter(
        (member) => judgement.verdictOn(member.address.text) !== Verdict.down,
      );
      if (!members.some(({ weight }) => weight > 0)) return undefined;
      for (const { address } of members) this.plan.backendId(address);
      return members;
    });
  }

  private async judge(
    list: PlannedPool | PlannedVip,
    coverage: Coverage | undefined,
    earlier: Judgement | undefined,
  ): Promise<Judgement> {
    const { plan, monitor, decisions } = this;
    const { members } = list;
    const alike = remember(this.byVerdicts, members, () => new Map<string, Judgement>());
    if (!coverage) return remember(alike, '', () => new Judgement(members));
    decisions.coverages.add(coverage);
    const histories = remember(this.byHistory, coverage, () => new Map<Judgement | undefined, Judgement>());
    const known = histories.get(earlier);
    if (known) return known;

    const verdicts = Buffer.alloc(members.length);
    for (const [i, member] of members.entries()) {
      const results = coverage[i].map(({ key }) => monitor.probes.get(key)?.up);
      if (results.includes(false)) verdicts[i] = Verdict.down;
      else if (results.includes(undefined))
        verdicts[i] = earlier?.verdictOn(member.address.text) ?? Verdict.unproven;
      else verdicts[i] = Verdict.up;
      if (verdicts[i] === Verdict.down) decisions.down.set(member.address.text, member.address);
      // A backend that is out keeps its id, for its flows and for checks through the tunnel.
      if ('config' in list) plan.backendId(member.address);
      if (i % 256 === 0) await plan.pace();
    }
    if (earlier?.isDark && verdicts.includes(Verdict.up)) {
      const results = coverage.map((targets) => targets.flatMap(({ key }) => monitor.probes.get(key) ?? []));
      if (awaitsOthers(results, monitor.now())) {
        verdicts.set(verdicts.map((verdict) => (verdict === Verdict.up ? Verdict.down : verdict)));
        decisions.isWaiting = true;
      }
    }
    const judgement = remember(alike, verdicts.toString('latin1'), () => new Judgement(members, verdicts));
    histories.set(earlier, judgement);
    return judgement;
  }
}

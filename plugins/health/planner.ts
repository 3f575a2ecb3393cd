// Decides, for each generation, which backends serve each VIP and pool.
import type { Member, Plan, PlannedPool, PlannedVip } from '../../core/index.ts';
import { failOpen } from './keys.ts';
import type { Coverage, Targets } from './targets.ts';

enum Verdict {
  unproven = 0,
  up = 1,
  down = 2,
}

/** How the members of one list stand. */
class Judgement {
  readonly healthy: readonly Member[];
  readonly awaitsResults: boolean;
  /** The backends for new flows are all down, and there are some. */
  readonly isOut: boolean;
  private byAddress: Map<string, Verdict> | undefined;
  private proven: readonly Member[] | undefined;

  /** With no verdicts, all are up. */
  constructor(
    private readonly members: readonly Member[],
    private readonly verdicts?: Uint8Array,
  ) {
    const hasActive = (verdict: Verdict): boolean =>
      members.some(({ weight }, i) => weight > 0 && verdicts?.[i] === verdict);
    this.healthy = verdicts ? this.having((verdict) => verdict === Verdict.up) : members;
    this.awaitsResults = verdicts?.includes(Verdict.unproven) ?? false;
    this.isOut = verdicts !== undefined && !hasActive(Verdict.up) && hasActive(Verdict.down);
  }

  /** Those that a VIP fails open to. */
  get allProven(): readonly Member[] {
    this.proven ??= this.having((verdict) => verdict !== Verdict.unproven);
    return this.proven;
  }

  verdictOn({ address }: Member): Verdict {
    this.byAddress ??= new Map(
      this.members.map((member, i) => [member.address.text, this.verdicts?.[i] ?? Verdict.up]),
    );
    return this.byAddress.get(address.text) ?? Verdict.unproven;
  }

  private having(test: (verdict: Verdict) => boolean): readonly Member[] {
    const kept = this.members.filter((_, i) => test(this.verdicts?.[i] ?? Verdict.up));
    return kept.length === this.members.length ? this.members : kept;
  }
}

export type VipState = 'pending' | 'serving' | 'down' | 'failing-open';

interface VipRecord {
  readonly judgement: Judgement;
  readonly state: VipState;
  /** It has had backends, now or in an earlier generation. */
  readonly hasServed: boolean;
}

/** What one plan decided. The next starts from it, if it is committed. */
export interface Decisions {
  readonly vips: Map<string, VipRecord>;
  readonly pools: Map<string, Judgement>;
  readonly coverages: Set<Coverage>;
}

export function noDecisions(): Decisions {
  return { vips: new Map(), pools: new Map(), coverages: new Set() };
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

  constructor(
    private readonly plan: Plan,
    private readonly targets: Targets,
    private readonly before: Decisions,
    /** Undefined until the target has a result. */
    private readonly isUp: (key: string) => boolean | undefined,
  ) {}

  async decide(): Promise<Decisions> {
    const { plan, before, decisions } = this;
    for (const vip of plan.vips) await this.decideVip(vip);
    for (const [name, pool] of plan.pools) {
      const judgement = await this.judge(pool, undefined, before.pools.get(name));
      decisions.pools.set(name, judgement);
      pool.members = judgement.healthy;
    }
    return decisions;
  }

  private async decideVip(vip: PlannedVip): Promise<void> {
    const earlier = this.before.vips.get(vip.config.name);
    const judgement = await this.judge(vip, vip, earlier?.judgement);
    let state: VipState = 'serving';
    if (judgement.awaitsResults && !earlier?.hasServed) state = 'pending';
    else if (judgement.isOut) state = failOpen.of(vip.config) ? 'failing-open' : 'down';

    // With some of its backends, a pending VIP would move open flows to those that answered first.
    if (state === 'pending') vip.members = NOBODY;
    else vip.members = state === 'failing-open' ? judgement.allProven : judgement.healthy;
    vip.pending ||= state === 'pending';
    const hasServed = earlier?.hasServed || vip.members.length > 0;
    this.decisions.vips.set(vip.config.name, { judgement, state, hasServed });
  }

  private async judge(
    { members }: PlannedPool,
    vip: PlannedVip | undefined,
    earlier: Judgement | undefined,
  ): Promise<Judgement> {
    const { plan } = this;
    const alike = remember(this.byVerdicts, members, () => new Map<string, Judgement>());
    const coverage = await this.targets.coverage(members, vip?.config, () => plan.pace());
    if (!coverage) return remember(alike, '', () => new Judgement(members));
    this.decisions.coverages.add(coverage);
    const histories = remember(this.byHistory, coverage, () => new Map<Judgement | undefined, Judgement>());
    const known = histories.get(earlier);
    if (known) return known;

    const verdicts = Buffer.alloc(members.length);
    for (const [i, member] of members.entries()) {
      const results = coverage[i].map(({ key }) => this.isUp(key));
      if (results.includes(false)) verdicts[i] = Verdict.down;
      else if (results.includes(undefined)) verdicts[i] = earlier?.verdictOn(member) ?? Verdict.unproven;
      else verdicts[i] = Verdict.up;
      // A backend that is out keeps its id, for its flows and for checks through the tunnel.
      if (vip) plan.backendId(member.address);
      if (i % 256 === 0) await plan.pace();
    }
    const judgement = remember(alike, verdicts.toString('latin1'), () => new Judgement(members, verdicts));
    histories.set(earlier, judgement);
    return judgement;
  }
}

import type { Member } from '../../core/index.ts';

export enum Verdict {
  unproven = 0,
  up = 1,
  down = 2,
}

/** How the members of one list stand. */
export class Judgement {
  readonly healthy: readonly Member[];
  readonly awaitsResults: boolean;
  /** The backends for new flows are all down, and there are some. */
  readonly isOut: boolean;
  /** No backend at all is up, and some are down. */
  readonly isDark: boolean;
  /** A backend for new flows has passed; and one has no result yet. */
  readonly hasActive: boolean;
  readonly awaitsActive: boolean;
  private byAddress: Map<string, Verdict> | undefined;
  private proven: readonly Member[] | undefined;

  /** With no verdicts, all are up. */
  constructor(
    private readonly members: readonly Member[],
    private readonly verdicts?: Uint8Array,
  ) {
    const hasActive = (verdict: Verdict): boolean =>
      members.some(({ weight }, i) => weight > 0 && (verdicts?.[i] ?? Verdict.up) === verdict);
    this.healthy = verdicts ? this.having((verdict) => verdict === Verdict.up) : members;
    this.awaitsResults = verdicts?.includes(Verdict.unproven) ?? false;
    this.hasActive = hasActive(Verdict.up);
    this.awaitsActive = this.awaitsResults && hasActive(Verdict.unproven);
    this.isOut = verdicts !== undefined && !this.hasActive && hasActive(Verdict.down);
    this.isDark = this.healthy.length === 0 && (verdicts?.includes(Verdict.down) ?? false);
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

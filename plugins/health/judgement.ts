import type { Member } from 'maglev-lb';

export enum HealthVerdict {
  unproven = 0,
  up = 1,
  down = 2,
  /** Unproven, with a check that cannot run. Nothing waits for it. */
  unprovable = 3,
}

/** How backends stood in the generation before. */
export interface History {
  readonly isDark: boolean;
  /** Up, down or unproven. */
  verdictOn(address: string): HealthVerdict;
}

/** Where lists have become one, a backend that was up in any has flows, and so counts as up. */
export function historyOf(judgements: readonly Judgement[]): History | undefined {
  if (judgements.length < 2) return judgements[0];
  const distinct = [...new Set(judgements)];
  if (distinct.length === 1) return distinct[0];
  return {
    isDark: distinct.every(({ isDark }) => isDark),
    verdictOn: (address) =>
      [HealthVerdict.up, HealthVerdict.down].find((verdict) =>
        distinct.some((one) => one.verdictOn(address) === verdict),
      ) ?? HealthVerdict.unproven,
  };
}

/** A list of members outlasts many judgements, and so does its index. */
const indexes = new WeakMap<readonly Member[], Map<string, number>>();

/** How the members of one list stand. */
export class Judgement implements History {
  readonly healthy: readonly Member[];
  readonly awaitsResults: boolean;
  /** The backends for new flows are all down, and there are some. */
  readonly isOut: boolean;
  /** No backend at all is up, and some are down. */
  readonly isDark: boolean;
  /** A backend for new flows has passed; and one has no result yet. */
  readonly hasActive: boolean;
  readonly awaitsActive: boolean;
  private proven: readonly Member[] | undefined;

  /** With no verdicts, all are up. */
  constructor(
    private readonly members: readonly Member[],
    private readonly verdicts?: Uint8Array,
  ) {
    const hasActive = (verdict: HealthVerdict): boolean =>
      members.some(({ weight }, i) => weight > 0 && (verdicts?.[i] ?? HealthVerdict.up) === verdict);
    this.healthy = verdicts ? this.having((verdict) => verdict === HealthVerdict.up) : members;
    this.awaitsResults = verdicts?.includes(HealthVerdict.unproven) ?? false;
    this.hasActive = hasActive(HealthVerdict.up);
    this.awaitsActive = this.awaitsResults && hasActive(HealthVerdict.unproven);
    this.isOut = verdicts !== undefined && !this.hasActive && hasActive(HealthVerdict.down);
    this.isDark = this.healthy.length === 0 && (verdicts?.includes(HealthVerdict.down) ?? false);
  }

  /** Those that a VIP fails open to. */
  get allProven(): readonly Member[] {
    this.proven ??= this.having((verdict) => verdict === HealthVerdict.up || verdict === HealthVerdict.down);
    return this.proven;
  }

  /** The place in the list of the member with this address. */
  indexOf(address: string): number | undefined {
    let index = indexes.get(this.members);
    if (!index) {
      index = new Map();
      for (const [i, member] of this.members.entries()) index.set(member.address.text, i);
      indexes.set(this.members, index);
    }
    return index.get(address);
  }

  verdictOn(address: string): HealthVerdict {
    const i = this.indexOf(address);
    const verdict = i === undefined ? HealthVerdict.unproven : (this.verdicts?.[i] ?? HealthVerdict.up);
    return verdict === HealthVerdict.unprovable ? HealthVerdict.unproven : verdict;
  }

  private having(test: (verdict: HealthVerdict) => boolean): readonly Member[] {
    const kept = this.members.filter((_, i) => test(this.verdicts?.[i] ?? HealthVerdict.up));
    return kept.length === this.members.length ? this.members : kept;
  }
}

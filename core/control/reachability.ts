// Whether packets can reach each backend. An obstacle counts once it has lasted, so that a moment's loss of
// a route or a neighbour moves no flow and withdraws no VIP.
import type { Address } from '../../platform/address.ts';
import type { NextHopObstacle } from './link.ts';

/** As long as the kernel takes to ask a neighbour three times. */
export const GRACE_MILLISECONDS = 3000;

interface Blocked extends NextHopObstacle {
  readonly address: Address;
  /** Unset while our own link is down, which says nothing of the way beyond it. */
  readonly since: number | undefined;
  readonly hasLasted: boolean;
  readonly wasReached: boolean;
}

export interface Survey {
  readonly now: number;
  readonly isLinkUp: boolean;
  obstacleTo(address: Address, onLink: boolean): NextHopObstacle | undefined;
}

function keyOf({ text }: Address, onLink: boolean): string {
  return onLink ? `${text} on link` : text;
}

/** The findings of one generation. */
export class Reachability {
  /** When an obstacle will have lasted, and so needs another generation. */
  dueAt = Infinity;
  private readonly blocked = new Map<string, Blocked>();
  private readonly clear = new Set<string>();

  /** `onLink` is for packets with no tunnel, which cannot pass a gateway. */
  examine(address: Address, onLink: boolean, survey: Survey, before: Reachability | undefined): void {
    const key = keyOf(address, onLink);
    if (this.clear.has(key) || this.blocked.has(key)) return;
    const obstacle = survey.obstacleTo(address, onLink);
    if (!obstacle) return void this.clear.add(key);
    const earlier = before?.blocked.get(key);
    const wasReached = earlier?.wasReached ?? before?.clear.has(key) ?? false;
    const since = survey.isLinkUp ? (earlier?.since ?? survey.now) : undefined;
    const dueAt = (since ?? Infinity) + GRACE_MILLISECONDS;
    // A new backend is worth waiting for only while a neighbour may yet answer.
    const isHopeless = !wasReached && obstacle.kind === 'route' && survey.isLinkUp;
    const hasLasted = earlier?.hasLasted || isHopeless || survey.now >= dueAt;
    if (!hasLasted) this.dueAt = Math.min(this.dueAt, dueAt);
    this.blocked.set(key, { ...obstacle, address, since, hasLasted, wasReached });
  }

  get isAllClear(): boolean {
    return this.blocked.size === 0;
  }

  /** Also one that has not lasted yet. */
  obstacleTo(address: Address, onLink: boolean): Blocked | undefined {
    return this.blocked.get(keyOf(address, onLink));
  }

  whyUnreachable(address: Address, onLink: boolean): string | undefined {
    const obstacle = this.obstacleTo(address, onLink);
    return obstacle?.hasLasted ? obstacle.reason : undefined;
  }

  /** The backends that have become unreachable since an earlier generation, and those that are back. */
  changesSince(before: Reachability | undefined): { lost: Blocked[]; regained: Blocked[] } {
    const lasting = (of: Reachability | undefined): [string, Blocked][] =>
      [...(of?.blocked ?? [])].filter(([, { hasLasted }]) => hasLasted);
    return {
      lost: lasting(this).flatMap(([key, each]) => (before?.blocked.get(key)?.hasLasted ? [] : each)),
      regained: lasting(before).flatMap(([key, each]) => (this.clear.has(key) ? each : [])),
    };
  }
}

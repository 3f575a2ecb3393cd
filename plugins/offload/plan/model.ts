// What the planner works on. A switch is known by its index, and a rate is in bits a second.
import type { Prefix } from 'maglev-lb';
import type { Entries } from '../eligibility.ts';

/** Of a switch that only forwards. */
export const NO_TABLES: Entries = { host: 0, ecmp: 0, tunnel: 0 };
/** The part of a link that a plan may fill. The rest absorbs moves and failures. */
export const LINK_SHARE = 0.8;
/** In place of a switch's index. */
export const SOFTWARE = -1;

export interface Switch {
  readonly name: string;
  readonly tables: Entries;
  /** Where the addresses of its attached backends lie. */
  readonly backends: readonly Prefix[];
}

export interface Link {
  readonly between: readonly [number, number];
  /** In each direction. */
  readonly capacity: number;
}

/** The part of a VIP's traffic at each of some switches. The parts add up to 1. */
export type Spread = ReadonlyMap<number, number>;

/** Every switch has a path to every other. */
export interface Topology {
  readonly switches: readonly Switch[];
  readonly links: readonly Link[];
  readonly ingress: Spread;
}

export interface Traffic {
  readonly rate: number;
  /** Replaces the topology's. */
  readonly ingress?: Spread;
}

/** A VIP that a switch could serve. */
export interface Demand {
  readonly rate: number;
  readonly entries: Entries;
  readonly sources: Spread;
  readonly backends: Spread;
  /** The switch that has it now. */
  readonly home?: number;
  /** It goes to its home ahead of all others, or else to no switch. */
  readonly pinned?: boolean;
}

/** Scales weights to add up to 1. Their sum must be above 0. */
export function spreadOf(weights: Iterable<readonly [at: number, weight: number]>): Spread {
  const spread = new Map<number, number>();
  let total = 0;
  for (const [at, weight] of weights) {
    if (weight > 0) spread.set(at, (spread.get(at) ?? 0) + weight);
    total += weight;
  }
  for (const [at, weight] of spread) spread.set(at, weight / total);
  return spread;
}

// How full each table and link is. A utilisation of 1 is a full table, or a link at LINK_SHARE.
import { type Entries, TABLES } from '../eligibility.ts';
import { type Demand, LINK_SHARE, type Topology } from './model.ts';
import { Paths } from './paths.ts';

/** Utilisations this close are equal: sums of rates carry rounding errors. */
export const ROUNDING = 1e-9;
export const FULL = 1 + ROUNDING;

/** Entries counted against the three tables of every switch. */
export class TableUse {
  private readonly sizes: Float64Array;
  private readonly used: Float64Array;

  constructor({ switches }: Topology) {
    this.sizes = Float64Array.from(switches.flatMap(({ tables }) => TABLES.map((table) => tables[table])));
    this.used = new Float64Array(this.sizes.length);
  }

  add(at: number, entries: Entries, times = 1): void {
    for (const [t, table] of TABLES.entries()) this.used[3 * at + t] += times * entries[table];
  }

  entriesAt(at: number): Entries {
    const [host, ecmp, tunnel] = this.used.subarray(3 * at);
    return { host, ecmp, tunnel };
  }

  /** The utilisation of a switch's fullest table, were these entries added. Each count is at least 1. */
  with(at: number, { host, ecmp, tunnel }: Entries): number {
    const { used, sizes } = this;
    const i = 3 * at;
    return Math.max(
      (used[i] + host) / sizes[i],
      (used[i + 1] + ecmp) / sizes[i + 1],
      (used[i + 2] + tunnel) / sizes[i + 2],
    );
  }

  get peak(): number {
    return this.used.reduce((most, used, i) => (used > 0 ? Math.max(most, used / this.sizes[i]) : most), 0);
  }
}

/** What a VIP on some switch would do to the links that it crosses. */
export interface LinkEffect {
  /** The highest utilisation among them. */
  readonly peak: number;
  /** The growth in the sum of their squared utilisations. Short paths over idle links keep it low. */
  readonly strain: number;
}

export class Usage {
  readonly tables: TableUse;
  /** The rate on each arc. */
  readonly rates: Float64Array;
  private readonly limits: Float64Array;
  /** Sums over each switch's links. */
  private readonly rateIn: Float64Array;
  private readonly rateOut: Float64Array;
  private readonly limitAt: Float64Array;

  constructor(
    readonly topology: Topology,
    readonly paths: Paths = new Paths(topology),
  ) {
    const { switches, links } = topology;
    this.tables = new TableUse(topology);
    this.limits = Float64Array.from(paths.head, (_, arc) => LINK_SHARE * links[arc >> 1].capacity);
    this.rates = new Float64Array(this.limits.length);
    this.rateIn = new Float64Array(switches.length);
    this.rateOut = new Float64Array(switches.length);
    this.limitAt = new Float64Array(switches.length);
    for (const [arc, at] of paths.head.entries()) this.limitAt[at] += this.limits[arc];
  }

  /** `times` is -1 to take a VIP off again. */
  add(demand: Demand, at: number, times = 1): void {
    const { paths } = this;
    this.tables.add(at, demand.entries, times);
    paths.route(demand, at);
    for (let i = 0; i < paths.count; i++) {
      const arc = paths.touched[i];
      const rate = times * paths.rates[arc];
      this.rates[arc] += rate;
      this.rateIn[paths.head[arc]] += rate;
      this.rateOut[paths.head[arc ^ 1]] += rate;
    }
  }

  fits(demand: Demand, at: number): boolean {
    return this.tables.with(at, demand.entries) <= FULL && this.linksWith(demand, at).peak <= FULL;
  }

  linksWith(demand: Demand, at: number): LinkEffect {
    const { paths, rates, limits } = this;
    paths.route(demand, at);
    let peak = 0;
    let strain = 0;
    for (let i = 0; i < paths.count; i++) {
      const arc = paths.touched[i];
      const scale = 1 / limits[arc];
      const before = rates[arc] * scale;
      const after = before + paths.rates[arc] * scale;
      if (after > peak) peak = after;
      strain += after * after - before * before;
    }
    return { peak, strain };
  }

  /** The mean utilisation of a switch's links, in the busier direction, with more traffic. Some link has at least this. */
  meanWith(at: number, inward: number, outward: number): number {
    const rate = Math.max(this.rateIn[at] + inward, this.rateOut[at] + outward);
    return this.limitAt[at] > 0 ? rate / this.limitAt[at] : 0;
  }

  /** Undefined while no link carries anything. */
  get busiestArc(): { readonly arc: number; readonly utilisation: number } | undefined {
    let busiest: { arc: number; utilisation: number } | undefined;
    for (const [arc, rate] of this.rates.entries()) {
      const utilisation = rate / this.limits[arc];
      if (utilisation > (busiest?.utilisation ?? 0)) busiest = { arc, utilisation };
    }
    return busiest;
  }

  get peak(): number {
    return Math.max(this.tables.peak, this.busiestArc?.utilisation ?? 0);
  }
}

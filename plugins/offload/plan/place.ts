// The placement algorithm. plugins/offload/PLANNING.md explains it.
import { type Demand, SOFTWARE, type Topology } from './model.ts';
import { Paths } from './paths.ts';
import { FULL, ROUNDING, TableUse, Usage } from './usage.ts';

/** The utilisation that a move must save. */
const STICKINESS = 0.05;
/** The steps that one pass shares among its VIPs: some seconds of work. */
const STEPS = 5e8;
/** Switches tried for a VIP even when its steps are spent. */
const FEWEST_TRIES = 4;
/** Each refusal in a row sets a switch back this far, so that short searches do not all try the same ones. */
const SETBACK = 0.05;

/** Why a VIP got no switch. `gave-up` is `links`, with some switches untried. */
export type Refusal = 'idle' | 'tables' | 'links' | 'gave-up';

export interface Placement {
  /** For each demand, a switch or `SOFTWARE`. */
  readonly switches: Int32Array;
  readonly refusals: ReadonlyMap<number, Refusal>;
  readonly usage: Usage;
  /** The sum of the placed rates. */
  readonly offloaded: number;
}

interface Choice {
  readonly at: number;
  readonly score: number;
  readonly strain: number;
}

function isBetter(choice: Choice, best: Choice | undefined): boolean {
  if (!best) return true;
  if (Math.abs(choice.score - best.score) > ROUNDING) return choice.score < best.score;
  return choice.strain < best.strain * (1 - ROUNDING);
}

/** Indexes of the demands. The sort is stable, so equal rates keep their order. */
export function heaviestFirst(demands: readonly Demand[]): number[] {
  const pin = (i: number): number => Number(demands[i].pinned === true);
  return [...demands.keys()].sort((a, b) => pin(b) - pin(a) || demands[b].rate - demands[a].rate);
}

/** One walk down the VIPs. */
class Pass {
  private readonly usage: Usage;
  /** The entries of placed VIPs, and of those to come at their homes, so that newcomers displace few. */
  private readonly claimed: TableUse;
  private readonly setbacks: Float64Array;
  /** For the VIP in hand: the least score that each switch could have, and the switches yet to try. */
  private readonly bounds: Float64Array;
  private readonly untried: Int32Array;
  private readonly entering: Float64Array;
  private readonly leaving: Float64Array;

  /** A VIP stays at home up to the utilisation `tolerated`. Without that, only a pinned VIP has a home. */
  constructor(
    topology: Topology,
    private readonly paths: Paths,
    private readonly tolerated?: number,
  ) {
    const count = topology.switches.length;
    this.usage = new Usage(topology, paths);
    this.claimed = new TableUse(topology);
    this.setbacks = new Float64Array(count);
    this.bounds = new Float64Array(count);
    this.untried = new Int32Array(count);
    this.entering = new Float64Array(count);
    this.leaving = new Float64Array(count);
  }

  run(demands: readonly Demand[], steps: number): Placement {
    const { usage, claimed, paths } = this;
    const switches = new Int32Array(demands.length).fill(SOFTWARE);
    const refusals = new Map<number, Refusal>();
    const total = demands.reduce((sum, { rate }) => sum + rate, 0) || 1;
    const homes = demands.map(({ home, pinned }) =>
      pinned || this.tolerated !== undefined ? home : undefined,
    );
    for (const [i, home] of homes.entries()) if (home !== undefined) claimed.add(home, demands[i].entries);
    let offloaded = 0;
    let until = 0;
    for (const i of heaviestFirst(demands)) {
      const demand = demands[i];
      const home = homes[i];
      if (home !== undefined) claimed.add(home, demand.entries, -1);
      // Half of the steps are shared equally and half by rate. What one VIP leaves, the next may use.
      until = Math.max(until, paths.steps) + (steps / 2) * (1 / demands.length + demand.rate / total);
      const at = this.choose(demand, home, until);
      if (typeof at === 'string') {
        refusals.set(i, at);
        continue;
      }
      usage.add(demand, at);
      claimed.add(at, demand.entries);
      switches[i] = at;
      offloaded += demand.rate;
    }
    return { switches, refusals, usage, offloaded };
  }

  private choose(demand: Demand, home: number | undefined, until: number): number | Refusal {
    let stay: Choice | undefined;
    if (home !== undefined) {
      const { peak } = this.usage.linksWith(demand, home);
      const utilisation = Math.max(peak, this.usage.tables.with(home, demand.entries));
      if (utilisation <= FULL) {
        if (demand.pinned || demand.rate === 0 || utilisation <= (this.tolerated ?? 0)) return home;
        stay = { at: home, score: utilisation - STICKINESS, strain: 0 };
      }
    }
    if (demand.pinned) return 'tables';
    return demand.rate === 0 ? 'idle' : this.search(demand, stay, until);
  }

  /** Branch and bound: following the paths is the costly part, and a switch's bound needs none. */
  private search(demand: Demand, stay: Choice | undefined, until: number): number | Refusal {
    const { bounds, untried, setbacks, paths } = this;
    let left = this.listCandidates(demand);
    if (typeof left === 'string') return stay?.at ?? left;
    let best = stay;
    for (let tries = 0; left > 0 && (tries < FEWEST_TRIES || paths.steps < until); tries++) {
      const worthwhile = best ? best.score + ROUNDING : Infinity;
      let kept = 0;
      let next = 0;
      let lowest = Infinity;
      paths.steps += left;
      for (let i = 0; i < left; i++) {
        const at = untried[i];
        if (bounds[at] > worthwhile) continue;
        if (bounds[at] + setbacks[at] < lowest) {
          lowest = bounds[at] + setbacks[at];
          next = kept;
        }
        untried[kept++] = at;
      }
      if (kept === 0) break;
      const at = untried[next];
      left = kept - 1;
      untried.copyWithin(next, next + 1, kept);
      const { peak, strain } = this.usage.linksWith(demand, at);
      setbacks[at] = peak > FULL ? setbacks[at] + SETBACK : 0;
      const choice = { at, score: Math.max(bounds[at], peak), strain };
      if (peak <= FULL && isBetter(choice, best)) best = choice;
    }
    return best?.at ?? (left > 0 ? 'gave-up' : 'links');
  }

  /** Fills `bounds` and `untried` with the switches that might take a VIP, and counts them. */
  private listCandidates({ rate, entries, sources, backends }: Demand): number | Refusal {
    const { usage, claimed, bounds, untried, entering, leaving } = this;
    entering.fill(rate);
    leaving.fill(rate);
    for (const [at, share] of sources) entering[at] -= rate * share;
    for (const [at, share] of backends) leaving[at] -= rate * share;
    let count = 0;
    let refusal: Refusal = 'tables';
    for (let at = 0; at < bounds.length; at++) {
      if (usage.tables.with(at, entries) > FULL) continue;
      refusal = 'links';
      const mean = usage.meanWith(at, entering[at], leaving[at]);
      if (mean > FULL) continue;
      bounds[at] = Math.max(mean, claimed.with(at, entries));
      untried[count++] = at;
    }
    return count > 0 ? count : refusal;
  }
}

/** `fresh` ignores where the VIPs are now, and `settled` prefers to leave them there. */
export function place(
  topology: Topology,
  demands: readonly Demand[],
  steps: number = STEPS,
): { readonly fresh: Placement; readonly settled: Placement } {
  const paths = new Paths(topology);
  const fresh = new Pass(topology, paths).run(demands, steps);
  if (demands.every(({ home, pinned }) => home === undefined || pinned)) return { fresh, settled: fresh };
  return { fresh, settled: new Pass(topology, paths, fresh.usage.peak + STICKINESS).run(demands, steps) };
}

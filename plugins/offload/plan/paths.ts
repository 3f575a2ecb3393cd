// Follows traffic along equal-cost shortest paths. An arc is one direction of a link: link i has 2i and 2i + 1.
import type { Demand, Topology } from './model.ts';

/** Arcs are stored in 16 bits. */
export const MOST_LINKS = 32_768;
/** The next hops of every switch toward every other then take at most about 400 MiB. */
export const MOST_SWITCHES = 4096;

const NOBODY = -1;

/** The shortest paths to one switch. */
interface Tree {
  /** -1 where there is no path. */
  readonly hops: Int16Array;
  /** Switch s sends over `arcs[first[s]]` up to, and without, `arcs[first[s + 1]]`. */
  readonly first: Int32Array;
  readonly arcs: Uint16Array;
}

export class Paths {
  /** The switch that each arc leads to. It starts at `head[arc ^ 1]`. */
  readonly head: Int32Array;
  /** What the last `route` put on each arc. The first `count` of `touched` name those that got any. */
  readonly rates: Float64Array;
  readonly touched: Int32Array;
  count = 0;
  /** Arcs followed so far: a measure of time that is the same on every machine. */
  steps = 0;

  private readonly leaving: number[][];
  private readonly trees: (Tree | undefined)[];
  /** Traffic that has yet to leave each switch. Such switches form a linked list for each distance. */
  private readonly waiting: Float64Array;
  private readonly firstAt: Int32Array;
  private readonly next: Int32Array;

  constructor({ switches, links }: Pick<Topology, 'switches' | 'links'>) {
    this.head = Int32Array.from(links.flatMap(({ between: [a, b] }) => [b, a]));
    this.leaving = switches.map(() => []);
    for (let arc = 0; arc < this.head.length; arc++) this.leaving[this.head[arc ^ 1]].push(arc);
    this.trees = switches.map(() => undefined);
    this.rates = new Float64Array(this.head.length);
    this.touched = new Int32Array(this.head.length);
    this.waiting = new Float64Array(switches.length);
    this.firstAt = new Int32Array(switches.length).fill(NOBODY);
    this.next = new Int32Array(switches.length);
  }

  connects(from: number, to: number): boolean {
    return this.treeTo(to).hops[from] >= 0;
  }

  /** Sends a VIP's traffic from its sources to a switch, and from there to its backends. */
  route({ rate, sources, backends }: Demand, via: number): void {
    for (let i = 0; i < this.count; i++) this.rates[this.touched[i]] = 0;
    this.count = 0;
    if (rate === 0) return;
    const inward = this.treeTo(via);
    let farthest = 0;
    for (const [source, share] of sources) {
      this.arrive(source, inward.hops[source], rate * share);
      farthest = Math.max(farthest, inward.hops[source]);
    }
    this.drain(inward, farthest);
    for (const [backend, share] of backends) {
      const outward = this.treeTo(backend);
      this.arrive(via, outward.hops[via], rate * share);
      this.drain(outward, outward.hops[via]);
    }
  }

  private arrive(at: number, distance: number, rate: number): void {
    if (distance === 0 || rate === 0) return;
    if (this.waiting[at] === 0) {
      this.next[at] = this.firstAt[distance];
      this.firstAt[distance] = at;
    }
    this.waiting[at] += rate;
  }

  /** Farthest first, so that a switch has all its traffic before it splits it among its next hops. */
  private drain({ first, arcs }: Tree, farthest: number): void {
    const { head, rates, touched, waiting, firstAt, next } = this;
    for (let distance = farthest; distance > 0; distance--) {
      for (let at = firstAt[distance]; at !== NOBODY; at = next[at]) {
        const ways = first[at + 1] - first[at];
        const each = waiting[at] / ways;
        waiting[at] = 0;
        if (each === 0) continue;
        for (let i = first[at]; i < first[at + 1]; i++) {
          const arc = arcs[i];
          if (rates[arc] === 0) touched[this.count++] = arc;
          rates[arc] += each;
          this.arrive(head[arc], distance - 1, each);
        }
        this.steps += ways;
      }
      firstAt[distance] = NOBODY;
    }
  }

  private treeTo(target: number): Tree {
    this.trees[target] ??= this.grow(target);
    return this.trees[target];
  }

  private grow(target: number): Tree {
    const { head, leaving } = this;
    const hops = new Int16Array(leaving.length).fill(-1);
    hops[target] = 0;
    const queue = [target];
    for (const at of queue) {
      for (const arc of leaving[at]) {
        if (hops[head[arc]] >= 0) continue;
        hops[head[arc]] = hops[at] + 1;
        queue.push(head[arc]);
      }
    }
    const first = new Int32Array(leaving.length + 1);
    const arcs = new Uint16Array(head.length / 2);
    let count = 0;
    for (let at = 0; at < leaving.length; at++) {
      for (const arc of leaving[at]) if (hops[head[arc]] === hops[at] - 1) arcs[count++] = arc;
      first[at + 1] = count;
    }
    return { hops, first, arcs };
  }
}

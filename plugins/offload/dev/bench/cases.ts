// Seeded networks and VIPs for the planner's benchmark.
import type { Random } from '../../../../dev/bench/seeded.ts';
import { DEFAULT_TABLES, type Entries } from '../../eligibility.ts';
import {
  type Demand,
  type Link,
  type Spread,
  type Switch,
  spreadOf,
  type Topology,
} from '../../plan/model.ts';

export interface FatTree extends Topology {
  /** The edge switches. */
  readonly racks: readonly number[];
}

/** Switches of k ports: k²/4 in the core, where traffic enters, then k pods of k each. */
export function fatTree(k: number, capacity: number, tables: Entries = DEFAULT_TABLES): FatTree {
  const half = k / 2;
  const switches: Switch[] = [];
  const links: Link[] = [];
  const racks: number[] = [];
  const layer = (name: string, length: number): number[] =>
    Array.from({ length }, (_, i) => switches.push({ name: `${name}-${i}`, tables, backends: [] }) - 1);
  const cores = layer('core', half * half);
  for (let pod = 0; pod < k; pod++) {
    const middles = layer(`agg-${pod}`, half);
    const edges = layer(`rack-${pod}`, half);
    racks.push(...edges);
    for (const [i, middle] of middles.entries()) {
      for (const other of [...cores.slice(i * half, (i + 1) * half), ...edges]) {
        links.push({ between: [middle, other], capacity });
      }
    }
  }
  return { switches, links, racks, ingress: spreadOf(cores.map((core) => [core, 1])) };
}

const TABLE_SIZES = [31, 61, 127, 251, 509, 1021, 2039];

/** Rates follow Zipf's law with this exponent. A VIP has 2 to 10 backends, and up to 100 more if it is heavy. */
export function skewedVips(
  tree: FatTree,
  count: number,
  total: number,
  exponent: number,
  random: Random,
): Demand[] {
  const weights = Array.from({ length: count }, (_, rank) => (rank + 1) ** -exponent);
  const sum = weights.reduce((a, b) => a + b);
  const someRacks = (length: number): [number, number][] =>
    Array.from({ length }, () => [tree.racks[Math.floor(random() * tree.racks.length)], 1]);
  return weights.map((weight) => {
    const rate = (total * weight) / sum;
    const tunnel = 2 + Math.floor(9 * random()) + Math.min(100, Math.floor(rate / 1e9));
    const ecmp = TABLE_SIZES.find((size) => size >= 15 * tunnel) as number;
    // Seven VIPs in ten have their clients inside the network.
    const sources = random() < 0.7 ? spreadOf(someRacks(Math.min(tunnel, 16))) : tree.ingress;
    return { rate, entries: { host: 1, ecmp, tunnel }, sources, backends: spreadOf(someRacks(tunnel)) };
  });
}

/** The same case as a user would write it. */
export function filesOf(
  tree: FatTree,
  demands: readonly Demand[],
): Record<'config' | 'topology' | 'traffic', object> {
  const nameOf = (at: number): string => tree.switches[at].name;
  const twoBytes = (value: number): string => `${value >> 8}.${value & 255}`;
  const byName = (spread: Spread): object =>
    Object.fromEntries([...spread].map(([at, share]) => [nameOf(at), share]));
  const byVip = (write: (demand: Demand, i: number) => object): object =>
    Object.fromEntries(demands.map((demand, i) => [`v${i}`, write(demand, i)]));
  const pools = byVip(({ backends, entries }) => ({
    backends: [...backends].flatMap(([at, share]) =>
      Array.from({ length: Math.round(share * entries.tunnel) }, (_, n) => `10.${twoBytes(at)}.${n + 1}`),
    ),
  }));
  const vips = byVip(({ entries }, i) => {
    return {
      address: `198.18.${twoBytes(i)}`,
      port: 443,
      pools: [`v${i}`],
      offload: true,
      tableSize: entries.ecmp,
    };
  });
  return {
    config: { pools, vips, plugins: [{ use: 'offload' }] },
    topology: {
      switches: Object.fromEntries(
        tree.switches.map(({ name }, at) => [
          name,
          { backends: tree.racks.includes(at) ? [`10.${twoBytes(at)}.0/24`] : [] },
        ]),
      ),
      links: tree.links.map(({ between, capacity }) => ({
        between: between.map(nameOf),
        capacity: `${capacity}bps`,
      })),
      ingress: byName(tree.ingress),
    },
    traffic: byVip(({ rate, sources }) => ({
      rate: `${rate}bps`,
      ingress: sources === tree.ingress ? undefined : byName(sources),
    })),
  };
}

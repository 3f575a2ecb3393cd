import { expect, test } from 'vitest';
import { seeded } from '../../../dev/bench/seeded.ts';
import { fatTree, skewedVips } from '../dev/bench/cases.ts';
import { firstFit, optimum } from '../dev/bench/rivals.ts';
import { DEFAULT_TABLES, TABLES } from '../eligibility.ts';
import { NO_TABLES, SOFTWARE, spreadOf } from './model.ts';
import { Paths } from './paths.ts';
import { heaviestFirst, place } from './place.ts';
import { FULL, Usage } from './usage.ts';

const only = (at) => spreadOf([[at, 1]]);
const network = (tables, links) => ({
  switches: tables.map((each, at) => ({ name: `s${at}`, tables: each, backends: [] })),
  links: links.map(([a, b, capacity = 100]) => ({ between: [a, b], capacity })),
  ingress: only(0),
});
/** Traffic enters at 0 and leaves at 3, by way of 1 or 2, which alone have tables. */
const diamond = (tables = DEFAULT_TABLES) =>
  network(
    [NO_TABLES, tables, tables, NO_TABLES],
    [
      [0, 1],
      [0, 2],
      [1, 3],
      [2, 3],
    ],
  );
const vip = (rate, more = {}) => ({
  rate,
  entries: { host: 1, ecmp: 7, tunnel: 2 },
  sources: only(0),
  backends: only(3),
  ...more,
});
const where = (...args) => [...place(...args).settled.switches];

/** The rate on each arc, found by walking every shortest path. It shares no code with the planner. */
function walk({ switches, links }, demands, placed) {
  const arcs = links.flatMap(({ between: [a, b] }) => [
    [a, b],
    [b, a],
  ]);
  const hops = switches.map((_, a) => switches.map((_, b) => (a === b ? 0 : Infinity)));
  for (const _ of switches)
    for (const [a, b] of arcs)
      for (const to of switches.keys()) hops[a][to] = Math.min(hops[a][to], hops[b][to] + 1);
  const rates = arcs.map(() => 0);
  const send = (from, to, rate) => {
    const ways = [...arcs.keys()].filter((i) => arcs[i][0] === from && hops[arcs[i][1]][to] < hops[from][to]);
    for (const i of ways) {
      rates[i] += rate / ways.length;
      send(arcs[i][1], to, rate / ways.length);
    }
  };
  for (const [i, { rate, sources, backends }] of demands.entries()) {
    if (placed[i] === SOFTWARE) continue;
    for (const [at, share] of sources) send(at, placed[i], rate * share);
    for (const [at, share] of backends) send(placed[i], at, rate * share);
  }
  return rates;
}

function crowded(seed) {
  const tree = fatTree(4, 1e9, { host: 3, ecmp: 400, tunnel: 20 });
  return [tree, skewedVips(tree, 50, 20e9, 0.9, seeded(seed))];
}

test('each hop splits equally among its next hops, and directions are apart', () => {
  const links = [
    [0, 1],
    [0, 2],
    [1, 3],
    [1, 3],
    [2, 3],
  ];
  const paths = new Paths(network(Array(4).fill(DEFAULT_TABLES), links));
  paths.route(vip(8, { backends: only(2) }), 3);
  expect([...paths.rates]).toEqual([4, 0, 4, 0, 2, 0, 2, 0, 4, 8]);
});

test('a link is filled to 80% and no further', () => {
  const { switches, refusals } = place(diamond(), [vip(80.001), vip(80), vip(50), vip(31), vip(30)]).settled;
  expect([...switches]).toEqual([SOFTWARE, 1, 2, SOFTWARE, 2]);
  expect([...refusals.values()]).toEqual(['links', 'links']);
});

test.each(TABLES)('a full %s table leaves the lightest VIP in software', (table) => {
  const topology = diamond({ ...DEFAULT_TABLES, [table]: vip(1).entries[table] });
  const { switches, refusals } = place(topology, [vip(1), vip(2), vip(3)]).settled;
  expect([...switches]).toEqual([SOFTWARE, 2, 1]);
  expect(refusals.get(0)).toBe('tables');
});

test('a VIP stays at home unless a move saves more than 5 points', () => {
  expect(where(diamond(), [vip(40, { home: 2 }), vip(3, { home: 2 })])).toEqual([2, 2]);
  expect(where(diamond(), [vip(40, { home: 2 }), vip(5, { home: 2 })])).toEqual([2, 1]);
  expect(where(diamond(), [vip(79, { home: 2 }), vip(2, { home: 2 })])).toEqual([2, 1]);
});

test('a heavier newcomer spares a VIP at home if it can, and displaces it if it must', () => {
  const topology = diamond({ ...DEFAULT_TABLES, host: 1 });
  expect(where(topology, [vip(9), vip(1, { home: 1 })])).toEqual([2, 1]);
  expect(where(topology, [vip(9), vip(8), vip(1, { home: 1 })])).toEqual([2, 1, SOFTWARE]);
  expect(where(topology, [vip(9), vip(8), vip(0, { home: 1, pinned: true })])).toEqual([2, SOFTWARE, 1]);
});

test('a VIP without traffic is neither offloaded nor moved', () => {
  expect(where(diamond(), [vip(0), vip(0, { home: 2 })])).toEqual([SOFTWARE, 2]);
});

test('a search that is cut short says so', () => {
  const spokes = [1, 2, 3, 4, 5, 6, 7];
  const star = network(
    [NO_TABLES, ...spokes.map(() => DEFAULT_TABLES), NO_TABLES],
    [...spokes.map((at) => [0, at]), [0, 8, 1]],
  );
  const demands = [vip(10, { backends: only(8) })];
  expect(place(star, demands, 0).fresh.refusals.get(0)).toBe('gave-up');
  expect(place(star, demands).fresh.refusals.get(0)).toBe('links');
});

test.each([1, 2, 3])('seed %i: every limit holds, also when the search is short', (seed) => {
  const [tree, demands] = crowded(seed);
  for (const { switches, usage } of [place(tree, demands).fresh, place(tree, demands, 0).fresh]) {
    expect(switches).toContain(SOFTWARE);
    const rates = walk(tree, demands, switches);
    expect(Math.max(...rates)).toBeGreaterThan(0.7e9);
    expect(Math.max(...rates)).toBeLessThanOrEqual(0.8e9 * FULL);
    expect([...usage.rates]).toEqual(rates.map((rate) => expect.closeTo(rate, 2)));
    for (const [at, { tables }] of tree.switches.entries()) {
      const here = demands.filter((_, i) => switches[i] === at);
      for (const table of TABLES)
        expect(here.reduce((sum, { entries }) => sum + entries[table], 0)).toBeLessThanOrEqual(tables[table]);
    }
  }
});

test.each([1, 2, 3])('seed %i: each VIP goes where the highest utilisation stays lowest', (seed) => {
  const [tree, demands] = crowded(seed);
  const { switches } = place(tree, demands).fresh;
  const usage = new Usage(tree);
  for (const i of heaviestFirst(demands)) {
    const peaks = tree.switches.map((_, at) => {
      usage.add(demands[i], at);
      const { peak } = usage;
      usage.add(demands[i], at, -1);
      return peak;
    });
    if (switches[i] === SOFTWARE) {
      expect(Math.min(...peaks)).toBeGreaterThan(1);
    } else {
      expect(peaks[switches[i]]).toBeCloseTo(Math.min(...peaks), 6);
      usage.add(demands[i], switches[i]);
    }
  }
});

test.each([1, 2, 3])('seed %i: planning again from a plan moves nothing', (seed) => {
  const [tree, demands] = crowded(seed);
  const homes = where(tree, demands);
  const again = demands.map((each, i) => ({ ...each, home: homes[i] === SOFTWARE ? undefined : homes[i] }));
  expect(where(tree, again)).toEqual(homes);
});

test("the benchmark's first-fit takes the first switch that fits", () => {
  const [tree, demands] = crowded(4);
  const { switches } = firstFit(tree, demands);
  const usage = new Usage(tree);
  for (const i of heaviestFirst(demands)) {
    expect(switches[i]).toBe(tree.switches.findIndex((_, at) => usage.fits(demands[i], at)));
    if (switches[i] !== SOFTWARE) usage.add(demands[i], switches[i]);
  }
});

test("the benchmark's optimum finds a packing that heaviest-first misses", () => {
  const demands = [40, 40, 30, 25, 25].map((rate) => vip(rate));
  expect(place(diamond(), demands).fresh.offloaded).toBe(135);
  expect(optimum(diamond(), demands)).toBe(160);
});

// Times the offload planner, and compares its plans with others. Usage: npm run bench -- offload [part...]
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { type Random, seeded } from '../../../../dev/bench/seeded.ts';
import { columns } from '../../../../platform/columns.ts';
import { describePlan } from '../../commands/report.ts';
import { type Demand, LINK_SHARE, SOFTWARE, spreadOf, type Topology } from '../../plan/model.ts';
import { type Placement, place } from '../../plan/place.ts';
import { formatRate } from '../../plan/rates.ts';
import { fatTree, filesOf, skewedVips } from './cases.ts';
import { makePlan } from './plan-command.ts';
import { firstFit, optimum } from './rivals.ts';

const VIPS = 30_000;
const MOST_SECONDS = 60;
const SMALL_CASES = 200;

type Result = Omit<Placement, 'refusals'>;

function percent(share: number): string {
  return `${(100 * share).toFixed(1)}%`;
}

function print(title: string, rows: readonly (readonly string[])[]): void {
  process.stdout.write(`${title}\n${columns(rows)}\n`);
}

/** Stopping it gives the wall and CPU seconds. Missing the target fails the benchmark. */
function stopwatch(hasTarget: boolean): () => string[] {
  const [began, before] = [performance.now(), process.cpuUsage()];
  return () => {
    const { user, system } = process.cpuUsage(before);
    const wall = (performance.now() - began) / 1000;
    if (hasTarget && wall >= MOST_SECONDS) {
      process.stderr.write(`Planning took ${MOST_SECONDS} s or more\n`);
      process.exitCode = 1;
    }
    return [wall.toFixed(1), ((user + system) / 1e6).toFixed(1)];
  };
}

function measure(name: string, demands: readonly Demand[], run: () => Result): Result & { row: string[] } {
  const stop = stopwatch(name === 'ours');
  const result = run();
  const times = stop();
  const { switches, usage, offloaded } = result;
  const total = demands.reduce((sum, { rate }) => sum + rate, 0);
  const carried = usage.topology.switches.map(() => 0);
  for (const [i, at] of switches.entries()) if (at !== SOFTWARE) carried[at] += demands[i].rate;
  const row = [
    name,
    percent(offloaded / total),
    `${switches.filter((at) => at !== SOFTWARE).length}`,
    percent(LINK_SHARE * (usage.busiestArc?.utilisation ?? 0)),
    percent(usage.tables.peak),
    formatRate(total - offloaded + Math.max(...carried)),
    ...times,
  ];
  return { ...result, row };
}

const heading = [
  'Method',
  'Offloaded',
  'VIPs',
  'Busiest link',
  'Fullest table',
  'Software after a failure',
  'Wall, s',
  'CPU, s',
];

function large(total: number): void {
  const tree = fatTree(30, 100e9);
  const demands = skewedVips(tree, VIPS, total, 0.9, seeded(1));
  print(`${VIPS} VIPs, ${formatRate(total)}, ${tree.switches.length} switches`, [
    heading,
    measure('ours', demands, () => place(tree, demands).fresh).row,
    measure('first-fit', demands, () => firstFit(tree, demands)).row,
  ]);
}

function replan(): void {
  const tree = fatTree(30, 100e9);
  const random = seeded(1);
  const before = skewedVips(tree, VIPS, 15e12, 0.9, random);
  const homes = place(tree, before).fresh.switches;
  const demands = before.map((demand, i) => {
    const home = homes[i] === SOFTWARE ? undefined : homes[i];
    return { ...demand, home, rate: demand.rate * (0.8 + 0.4 * random()) };
  });
  const moved = ({ switches }: Result): number =>
    homes.filter((home, i) => home !== SOFTWARE && home !== switches[i]).length;
  let movedIfFresh = 0;
  const result = measure('ours', demands, () => {
    const { fresh, settled } = place(tree, demands);
    movedIfFresh = moved(fresh);
    return settled;
  });
  print('Planning again, after each rate has changed by up to 20%', [
    [...heading, 'Moved', 'With --fresh'],
    [...result.row, `${moved(result)}`, `${movedIfFresh}`],
  ]);
}

/** All that the command does, from reading its three files to the text of the plan. */
async function command(): Promise<void> {
  const tree = fatTree(30, 100e9);
  const files = filesOf(tree, skewedVips(tree, VIPS, 15e12, 0.9, seeded(1)));
  const folder = mkdtempSync(join(tmpdir(), 'maglev-bench-'));
  try {
    const [config, topology, traffic] = Object.entries(files).map(([name, data]) => {
      const path = join(folder, `${name}.json`);
      writeFileSync(path, JSON.stringify(data));
      return path;
    });
    const stop = stopwatch(true);
    const plan = await makePlan(config, { topology, traffic, interval: '10s', balancerCapacity: '10Gbps' });
    describePlan(plan);
    print('The whole command, from files', [
      ['Offloaded', 'Wall, s', 'CPU, s'],
      [percent(plan.offloaded.share), ...stop()],
    ]);
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** Two spines and three racks, with too little room for nine VIPs. */
function smallCase(random: Random): [Topology, Demand[]] {
  const below = (count: number): number => Math.floor(random() * count);
  const tables = { host: 16, ecmp: 256, tunnel: 12 };
  const switches = [0, 1, 2, 3, 4].map((at) => ({ name: `${at}`, tables, backends: [] }));
  const links = [0, 1].flatMap((spine) =>
    [2, 3, 4].map((rack) => ({ between: [spine, rack] as const, capacity: 10e9 })),
  );
  const ingress = spreadOf([0, 1].map((spine) => [spine, 1]));
  const demands = Array.from({ length: 9 }, (_, rank) => {
    const tunnel = 2 + below(7);
    return {
      rate: (15e9 * (0.5 + random())) / (rank + 1),
      entries: { host: 1, ecmp: tunnel > 4 ? 127 : 61, tunnel },
      sources: random() < 0.7 ? spreadOf([[2 + below(3), 1]]) : ingress,
      backends: spreadOf(Array.from({ length: tunnel }, () => [2 + below(3), 1])),
    };
  });
  return [{ switches, links, ingress }, demands];
}

function small(): void {
  const random = seeded(2);
  const ratios = { ours: [] as number[], 'first-fit': [] as number[] };
  for (let i = 0; i < SMALL_CASES; i++) {
    const [topology, demands] = smallCase(random);
    const best = optimum(topology, demands);
    ratios.ours.push(place(topology, demands).fresh.offloaded / best);
    ratios['first-fit'].push(firstFit(topology, demands).offloaded / best);
  }
  print(`Traffic offloaded, as a share of the optimum, in ${SMALL_CASES} small cases`, [
    ['Method', 'Mean', 'Worst', 'Optimal in'],
    ...Object.entries(ratios).map(([name, all]) => [
      name,
      percent(all.reduce((a, b) => a + b) / all.length),
      percent(Math.min(...all)),
      `${all.filter((ratio) => ratio > 1 - 1e-6).length}`,
    ]),
  ]);
}

const parts = new Map<string, () => unknown>([
  ['command', command],
  ['large', () => large(15e12)],
  ['crowded', () => large(60e12)],
  ['replan', replan],
  ['small', small],
]);
const asked = process.argv.length > 2 ? process.argv.slice(2) : [...parts.keys()];
if (asked.every((name) => parts.has(name))) {
  for (const name of asked) await parts.get(name)?.();
} else {
  process.stderr.write(`Usage: npm run bench -- offload [${[...parts.keys()].join('] [')}]\n`);
  process.exitCode = 1;
}

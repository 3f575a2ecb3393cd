// Repeats the paper's evaluation, and draws it. Usage, as root: npm run bench -- paper [folder]
import { execFileSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { columns } from '../../platform/columns.ts';
import { packageRoot } from '../../platform/package-root.ts';
import { equalBackends } from './backends.ts';
import { type Chart, drawChart } from './chart.ts';
import { disruption, kargerHash, maglevHash, overprovision, rendezvousHash } from './hashing.ts';
import type { Result } from './measure.ts';
import type { Spread } from './statistics.ts';

const folder = resolve(
  process.env.INIT_CWD ?? '.',
  process.argv[2] ?? join(packageRoot, 'docs/project/figures'),
);
const SIZES = [65_537, 655_373];
const FAILURES = [1, 5, 10, 20, 30];
const TRIALS = 200;
const members = equalBackends(1000);

function benchmark<Output>(...args: string[]): Output {
  const script = join(packageRoot, 'dev/scripts/bench.mjs');
  return JSON.parse(
    execFileSync(process.execPath, [script, ...args, '--json'], { encoding: 'utf8' }),
  ) as Output;
}

function draw(name: string, chart: Chart): void {
  const path = join(folder, `${name}.svg`);
  writeFileSync(path, drawChart(chart));
  const rows = Object.entries(chart.series).map(([label, values]) => [
    label,
    ...values.map((value) => value.toFixed(2)),
  ]);
  process.stdout.write(
    `${chart.title} (${chart.unit}): ${path}\n${columns([['', ...chart.groups], ...rows], '  ')}\n`,
  );
}

mkdirSync(folder, { recursive: true });

const ports = benchmark<{ forwarder: string; mpps: Spread }[]>('ports');
draw('bypass', {
  title: 'Through the kernel and around it, on veth',
  unit: 'Mpps',
  groups: ports.map(({ forwarder }) => forwarder),
  series: { rate: ports.map(({ mpps }) => mpps.median) },
});

const { results } = benchmark<{ results: Result[] }>('--scenario=1-flow,1m-flows,syn-flood', '--rounds=11');
draw('traffic-types', {
  title: 'Rate by type of traffic, on one core',
  unit: 'Mpps',
  groups: ['Constant 5-tuple', 'Non-SYN, 1,000,000 flows', 'SYN, into a full table'],
  series: {
    maglev: results.filter(({ forwarder }) => forwarder === 'maglev').map(({ mpps }) => mpps.median),
  },
});

const methods = Object.entries({ Maglev: maglevHash, Karger: kargerHash, Rendezvous: rendezvousHash });
draw('balance', {
  title: 'The busiest of 1,000 backends, above the mean',
  unit: '%',
  groups: SIZES.map((size) => `${size.toLocaleString('en')} slots`),
  series: Object.fromEntries(
    methods.map(([name, method]) => [name, SIZES.map((size) => overprovision(method, members, size))]),
  ),
});

draw('disruption', {
  title: 'Slots that change when backends fail at once',
  unit: '%',
  groups: FAILURES.map((failures) => `${(100 * failures) / members.length}% fail`),
  series: Object.fromEntries(
    SIZES.map((size) => [
      `${size.toLocaleString('en')} slots`,
      FAILURES.map((failures) => disruption(members, size, failures, TRIALS)),
    ]),
  ),
});

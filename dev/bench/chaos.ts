// Strikes a lab cluster with faults, under load, and fails if a flow breaks that docs/operate/cluster.md covers.
import { Command } from 'commander';
import { columns } from '../../platform/columns.ts';
import { EXCUSES } from './chaos/oracle.ts';
import { type ChaosResult, runChaos } from './chaos/run.ts';
import { numeric, scratchFolder } from './session.ts';

/** More would use up the client's ports. */
const MOST_FAULTS = 1500;

function describe(result: ChaosResult): string {
  const kinds = Object.entries(result.faults).map(([name, seconds]) => {
    const sorted = seconds.toSorted((a, b) => a - b);
    return [
      name,
      `${seconds.length}`,
      ...[sorted[sorted.length >> 1], Math.max(...sorted)].map((s) => s.toFixed(1)),
    ];
  });
  const names: Record<string, string> = { covered: 'covered', ...EXCUSES };
  const verdicts = Object.entries(result.tally).map(([verdict, { flows, broken }]) => [
    names[verdict],
    `${flows}`,
    `${broken}`,
  ]);
  return [
    columns([['Fault', 'Times', 'Median s', 'Longest s'], ...kinds.sort()]),
    columns([['Verdict', 'Flows at roll calls', 'Broken'], ...verdicts]),
    `${result.overlapping} faults struck during another. ${result.opened} flows were opened.`,
    `${result.moved} times a covered flow changed balancers.`,
    ...result.disturbances.map((period) => `The router moved flows for no planned reason: ${period}`),
    ...result.violations.map((violation) => `BROKEN ${violation}`),
    ...(result.failure ? [`FAILED ${result.failure}`] : []),
  ].join('\n');
}

const { seed, faults, verbose } = new Command('npm run bench -- chaos')
  .addOption(numeric('--seed <number>', 'decides the faults and their order', 0, 2 ** 32 - 1).default(1))
  .addOption(numeric('--faults <count>', 'how many', 1, MOST_FAULTS).default(500))
  .option('--verbose', "print each fault, and the balancers' logs")
  .parse()
  .opts<{ seed: number; faults: number; verbose?: boolean }>();

const trace = (line: string): void => console.error(`${(performance.now() / 1000).toFixed(2)} ${line}`);
const result = await runChaos({ seed, faults, folder: scratchFolder(), trace: verbose ? trace : undefined });
console.log(describe(result));
process.exitCode = result.failure || result.violations.length > 0 ? 1 : 0;

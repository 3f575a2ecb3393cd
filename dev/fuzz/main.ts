// `npm run fuzz`.
import { randomInt } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Argument, Command, InvalidArgumentError } from 'commander';
import { packageRoot } from '../../platform/package-root.ts';
import { Find, fuzz, type Outcome } from './fuzz.ts';
import type { Bounds } from './loop.ts';
import { subjects } from './subjects.ts';
import { formatInput } from './target.ts';

function whole(text: string): number {
  if (!/^\d+$/.test(text)) throw new InvalidArgumentError('Give a whole number.');
  return Number(text);
}

function contentsOf(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch (error) {
    throw new InvalidArgumentError((error as Error).message);
  }
}

function describe({ executions, cpuSeconds, corpus, branches, missed }: Outcome): string {
  const reached = `${branches - missed.length} of ${branches} branches`;
  return `no fault in ${executions} executions and ${cpuSeconds.toFixed(0)} CPU seconds; ${reached}; ${corpus} inputs kept`;
}

function listMissed({ missed }: Outcome): void {
  for (const name of new Set(missed.map(({ file }) => file).sort())) {
    const lines = new Set(missed.filter(({ file }) => file === name).map(({ line }) => line));
    console.log(`  ${name}: ${[...lines].join(' ')}`);
  }
}

async function run(name: string, bounds: Bounds, listsMissed: boolean): Promise<void> {
  const label = `${name}, seed ${bounds.seed}`;
  try {
    const outcome = await fuzz(subjects[name], bounds);
    console.log(`${label}: ${describe(outcome)}`);
    if (listsMissed) listMissed(outcome);
  } catch (error) {
    if (!(error instanceof Find)) throw error;
    const file = join(packageRoot, 'dev/fuzz', 'dist', `${name}-${bounds.seed}.hex`);
    writeFileSync(file, formatInput(error.input));
    console.error(`${label}: a fault at execution ${error.execution}\n${(error.cause as Error).stack}`);
    console.error(`Run that input again with: npm run fuzz -- ${name} --input ${file}`);
    process.exitCode = 1;
  }
}

await new Command('npm run fuzz --')
  .addArgument(new Argument('[target]', 'the default is each in turn').choices(Object.keys(subjects)))
  .option('--seconds <n>', 'how long to run each target', whole, 60)
  .option('--executions <n>', 'stop sooner, after so many inputs', whole)
  .option('--seed <n>', 'the default is random', whole)
  .option('--input <file>', 'run one saved input', contentsOf)
  .option('--missed', 'list the lines with a branch that never ran')
  .action(async (target: string | undefined, { missed, ...bounds }) => {
    const seed = bounds.seed ?? randomInt(2 ** 31);
    for (const name of target ? [target] : Object.keys(subjects))
      await run(name, { ...bounds, seed }, missed);
  })
  .parseAsync();

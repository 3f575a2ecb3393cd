import { statSync } from 'node:fs';
import { cpus as processors } from 'node:os';
import { join, resolve } from 'node:path';
import { Command, InvalidArgumentError } from 'commander';
import { UserError } from '../../platform/errors.ts';
import { commandPath } from '../../platform/package-root.ts';
import { type Forwarder, maglev, zeroCopyWire } from './forwarders.ts';
import { measure } from './measure.ts';
import { report } from './report.ts';
import { Rig } from './rig.ts';
import { DEFAULT_SCENARIOS, SCENARIOS, type Scenario } from './scenarios.ts';
import { chooseCpus, numeric, scratchFolder } from './session.ts';
import { vpp } from './vpp.ts';

interface Options {
  scenario?: Scenario[];
  maglev?: string[];
  rounds: number;
  seconds: number;
  warmUp: number;
  capacity?: number;
  cpus?: string;
  vpp?: string;
  zeroCopyWire?: boolean;
  latency?: boolean;
  json?: boolean;
}

const NAMES = SCENARIOS.map(({ name }) => name).join(', ');

function addScenarios(names: string, earlier: Scenario[] = []): Scenario[] {
  const added = names.split(',').map((name) => {
    const found = SCENARIOS.find((scenario) => scenario.name === name.trim());
    if (!found) throw new InvalidArgumentError(`Choose from ${NAMES}.`);
    return found;
  });
  return [...earlier, ...added];
}

function build(path: string): Forwarder {
  // npm runs scripts in the package's folder, and notes where the user was.
  const given = resolve(process.env.INIT_CWD ?? '.', path);
  const candidates = [given, join(given, 'dist/maglev.js')];
  const found = candidates.find((candidate) => statSync(candidate, { throwIfNoEntry: false })?.isFile());
  if (!found) throw new UserError(`${path} is neither a built maglev.js nor a checkout with one in dist/`);
  return maglev(path, found);
}

function progress(step: string): void {
  if (process.stderr.isTTY) process.stderr.write(`\r\x1b[K${step}`);
}

async function bench(options: Options): Promise<void> {
  const { rounds, seconds, warmUp, capacity, latency } = options;
  const cpus = chooseCpus(options.cpus);
  const balancers = options.maglev?.map(build) ?? [maglev('maglev', commandPath)];
  if (options.vpp) balancers.push(vpp(resolve(process.env.INIT_CWD ?? '.', options.vpp)));
  else process.stderr.write('No VPP to compare with: --vpp takes the folder in which one is installed.\n');
  if (options.zeroCopyWire) balancers.push(zeroCopyWire);
  const scenarios = (options.scenario ?? DEFAULT_SCENARIOS).map((one) =>
    capacity ? { ...one, capacity } : one,
  );

  const rig = new Rig(scratchFolder(), cpus);
  const results = await measure(
    rig,
    { scenarios, balancers, rounds, seconds, warmUp, latency },
    progress,
  ).finally(() => {
    progress('');
    return rig.close();
  });

  const machine = { processor: processors()[0].model, cpus, node: process.version };
  const heading = `${machine.processor}, Node ${machine.node}, one core each for the generator and the forwarder`;
  console.log(
    options.json ? JSON.stringify({ machine, seconds, results }) : `${heading}\n\n${report(results)}`,
  );
}

try {
  await new Command('npm run bench --')
    .description('Measures "maglev run" over memif, in rounds interleaved with a bare C echo ("wire").')
    .option('-s, --scenario <names>', `of ${NAMES} (default: the first four)`, addScenarios)
    .addOption(numeric('-r, --rounds <count>', 'timed rounds', 1, 1000).default(21))
    .addOption(numeric('-t, --seconds <time>', "the length of one forwarder's turn", 0.001, 60).default(0.2))
    .addOption(numeric('--warm-up <seconds>', 'load before the first round', 0.01, 60).default(1))
    .addOption(numeric('--capacity <flows>', "replaces the connection table's capacity", 1000, 1e9))
    .option(
      '--maglev <path>',
      'a checkout or its dist/maglev.js; repeat it to compare builds',
      (path, all: string[] = []) => [...all, path],
    )
    .option('--vpp <folder>', 'also measure the VPP whose bin/vpp is there')
    .option('--zero-copy-wire', 'also measure the echo without its copies')
    .option('--latency', 'also time round trips at half load')
    .option('--cpus <generator,forwarder>', 'default: the first two')
    .option('--json', 'print one JSON value, with the rate of every round')
    .action(bench)
    .parseAsync();
} catch (error) {
  if (!(error instanceof UserError)) throw error;
  process.stderr.write(`${error.message}\n`);
  process.exitCode = 1;
}

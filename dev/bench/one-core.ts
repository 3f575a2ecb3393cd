// The time that a packet takes in each plugin, with no generator. Usage: npm run bench -- one-core
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { columns } from '../../platform/columns.ts';
import { commandPath } from '../../platform/package-root.ts';
import { loopingDevice } from './looped.ts';
import { Program } from './program.ts';
import { spreadText } from './report.ts';
import { configOf, scenario } from './scenarios.ts';
import { chooseCpus, scratchFolder } from './session.ts';
import { spreadOf } from './statistics.ts';

/** One report of `maglev run --profile`. */
interface Profile {
  readonly time: string;
  readonly packets: number;
  readonly nanosecondsPerPacket: Readonly<Record<string, number>>;
}

const REPORTS = 5;
const folder = scratchFolder();
const cpus = chooseCpus();
const load = scenario('one-core');
const vdev = loopingDevice(folder, load);

async function nextProfile(program: Program): Promise<Profile> {
  return (await program.next(({ msg }) => msg === 'profile')) as unknown as Profile;
}

/** The wall time for each packet that the later of two consecutive reports covers. */
function nanosecondsBetween(earlier: Profile, later: Profile): number {
  return (1e6 * (Date.parse(later.time) - Date.parse(earlier.time))) / later.packets;
}

async function profile(
  title: string,
  change: (config: { cpus: number[]; plugins: object[] }) => void,
): Promise<void> {
  const config = JSON.parse(configOf(load, vdev, cpus.forwarder));
  change(config);
  const path = join(folder, 'config.json');
  writeFileSync(path, JSON.stringify(config));
  const program = new Program(title, [process.execPath, commandPath, 'run', path, '--profile']);
  const reports: Record<string, number>[] = [];
  // The first report holds the warm-up.
  for (let last = await nextProfile(program); reports.length < REPORTS; ) {
    const next = await nextProfile(program);
    reports.push({
      'receiving thread, in all': nanosecondsBetween(last, next),
      ...next.nanosecondsPerPacket,
    });
    last = next;
  }
  await program.kill();
  const rows = Object.keys(reports[0]).map((name) => [
    name,
    spreadText(spreadOf(reports.map((report) => report[name])), 1) as string,
  ]);
  process.stdout.write(`${title}, in nanoseconds for each packet received\n${columns(rows, '  ')}\n`);
}

await profile('One thread', () => {});
await profile('Steering to one worker', (config) => {
  config.cpus = [cpus.generator, cpus.forwarder];
  config.plugins.push({ use: 'steering' });
});

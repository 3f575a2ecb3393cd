// What a feature costs the packet thread. Usage: npm run bench -- overhead
//
// Two balancers run at once, one with the feature, and their packet threads share a core. The kernel
// interleaves them every few milliseconds, so a change in the host's speed reaches both alike.
import { join } from 'node:path';
import { columns } from '../../platform/columns.ts';
import { commandPath } from '../../platform/package-root.ts';
import { maglev, RELOAD_MILLISECONDS, type Seat } from './forwarders.ts';
import { loopingDevice } from './looped.ts';
import { Program } from './program.ts';
import { spreadText } from './report.ts';
import { SCENARIOS, type Scenario, scenario } from './scenarios.ts';
import { chooseCpus, scratchFolder } from './session.ts';
import { spreadOf } from './statistics.ts';

/** Each process compiles its code a little differently, so a pair is started several times. */
const STARTS = 5;
const folder = scratchFolder();
const cpu = chooseCpus().forwarder;
const plain = scenario('plain');
const vdev = loopingDevice(folder, plain);
const balancer = maglev('maglev', commandPath);

/** Has no packet tap. `--profile` would time each tap, and so add to the cost of a plugin that does nothing. */
const REPORTER = `definePlugin({ name: 'reporter', control: (controller) => controller.hooks.start.tap('reporter', () => setInterval(() => {
  const [packets] = controller.counters().find(({ name }) => name === 'received').values;
  controller.log.info('report', { packets, generations: controller.generation.number, milliseconds: performance.now() });
}, 4000)) })()`;
type Report = Record<'packets' | 'generations' | 'milliseconds', number>;

function start(load: Scenario): { program: Program; seat: Seat } {
  const reporting = { ...load, plugins: [...load.plugins, REPORTER] };
  const seat = { scenario: reporting, cpu, vdev, prefix: join(folder, load.name) };
  return { seat, program: new Program(load.name, balancer.command(seat)) };
}

/** Each second, between two reports. The time before the first is the warm-up. */
async function ratesOf(program: Program): Promise<Omit<Report, 'milliseconds'>> {
  const next = async (): Promise<Report> => (await program.next(({ msg }) => msg === 'report')) as Report;
  const [from, to] = [await next(), await next()];
  const rate = (key: keyof Report): number =>
    (1000 * (to[key] - from[key])) / (to.milliseconds - from.milliseconds);
  return { packets: rate('packets'), generations: rate('generations') };
}

/** The rate under the first scenario, as a share of that under the second. */
async function compare(loaded: Scenario, bare: Scenario): Promise<Record<'ratio' | 'reloads', number>> {
  const { program, seat } = start(loaded);
  const programs = [program, start(bare).program];
  await balancer.ready(program);
  let reloads = 0;
  const reload = (): void => balancer.reload?.(seat, program, 2 + (reloads++ % 2));
  const timer = loaded.reloads ? setInterval(reload, RELOAD_MILLISECONDS) : undefined;
  const [first, second] = await Promise.all(programs.map(ratesOf));
  clearInterval(timer);
  await Promise.all(programs.map((each) => each.kill()));
  return { ratio: first.packets / second.packets, reloads: first.generations };
}

const named = (name: string): Scenario => SCENARIOS.find((one) => one.name === name) as Scenario;
const rows = [['With', 'Against', 'Ratio of rates', 'Reloads a second']];
for (const [loaded, bare] of [
  [plain, scenario('no-tunnels-icmp-inspect', { disable: ['tunnels', 'icmp', 'inspect'] })],
  [named('5-plugins'), plain],
  [named('observed'), plain],
  [named('reloads'), plain],
]) {
  const runs: Awaited<ReturnType<typeof compare>>[] = [];
  while (runs.length < STARTS) runs.push(await compare(loaded, bare));
  const cell = (key: 'ratio' | 'reloads', digits: number): string =>
    spreadText(spreadOf(runs.map((run) => run[key])), digits) as string;
  rows.push([loaded.name, bare.name, cell('ratio', 3), cell('reloads', 1)]);
}
process.stdout.write(`${columns(rows)}\nMedians of ${STARTS} starts, with the quartiles in brackets.\n`);

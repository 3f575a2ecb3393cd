// What a feature costs the packet thread. Usage: npm run bench -- overhead
//
// Two balancers run at once, one with the feature, and their packet threads share a core. The kernel
// interleaves them every few milliseconds, so a change in the host's speed reaches both alike.
import { join } from 'node:path';
import { columns } from '../cli/columns.ts';
import { commandPath } from '../core/package-root.ts';
import { maglev, RELOAD_MILLISECONDS, type Seat } from './forwarders.ts';
import { loopingDevice, nanosecondsBetween, nextProfile } from './looped.ts';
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

function start(load: Scenario): { program: Program; seat: Seat } {
  const seat = { scenario: load, cpu, vdev, prefix: join(folder, load.name) };
  return { seat, program: new Program(load.name, [...balancer.command(seat), '--profile']) };
}

/** The rate under the first scenario, as a share of that under the second. */
async function compare(loaded: Scenario, bare: Scenario): Promise<number> {
  const { program, seat } = start(loaded);
  const programs = [program, start(bare).program];
  await balancer.ready(program);
  let reloads = 0;
  const reload = (): void => balancer.reload?.(seat, program, 2 + (reloads++ % 2));
  const timer = loaded.reloads ? setInterval(reload, RELOAD_MILLISECONDS) : undefined;
  // The first report holds the warm-up.
  const [slower, faster] = await Promise.all(
    programs.map(async (each) => nanosecondsBetween(await nextProfile(each), await nextProfile(each))),
  );
  clearInterval(timer);
  await Promise.all(programs.map((each) => each.kill()));
  return faster / slower;
}

const named = (name: string): Scenario => SCENARIOS.find((one) => one.name === name) as Scenario;
const rows = [['With', 'Against', 'Ratio of rates']];
for (const [loaded, bare] of [
  [plain, scenario('no-tunnels-icmp-inspect', { disable: ['tunnels', 'icmp', 'inspect'] })],
  [named('5-plugins'), plain],
  [named('observed'), plain],
  [named('reloads'), plain],
]) {
  const ratios: number[] = [];
  while (ratios.length < STARTS) ratios.push(await compare(loaded, bare));
  rows.push([loaded.name, bare.name, spreadText(spreadOf(ratios), 3) as string]);
}
process.stdout.write(`${columns(rows)}\nMedians of ${STARTS} starts, with the quartiles in brackets.\n`);

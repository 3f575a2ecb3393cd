// The time a packet takes with no generator: the port replays 1,000 flows from memory on the packet thread's
// own core. Usage: npm run bench -- one-core
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PcapWriter } from '../capture/index.ts';
import { columns } from '../cli/columns.ts';
import { commandPath } from '../core/package-root.ts';
import { tcp } from '../testing/packets.ts';
import { Program } from './program.ts';
import { configOf, scenario, serviceOf } from './scenarios.ts';
import { chooseCpus, scratchFolder } from './session.ts';

const folder = scratchFolder();
const cpus = chooseCpus();
const load = scenario('one-core');
const capture = join(folder, 'flows.pcap');
const writer = new PcapWriter(capture);
for (let flow = 0; flow < load.flows; flow++) {
  writer.write(
    tcp({ from: '198.18.0.1', to: serviceOf(load).vips[0], sourcePort: 1024 + flow, flags: 'A', padTo: 60 }),
  );
}
writer.close();

/** The second report of `--profile`, as the first holds the warm-up. */
async function profile(
  title: string,
  change: (config: { cpus: number[]; plugins: object[] }) => void,
): Promise<void> {
  const config = JSON.parse(configOf(load, `net_pcap0,rx_pcap=${capture},infinite_rx=1`, cpus.forwarder));
  change(config);
  const path = join(folder, 'config.json');
  writeFileSync(path, JSON.stringify(config));
  const program = new Program(title, [process.execPath, commandPath, 'run', path, '--profile']);
  const [first, second] = [await program.next(isProfile), await program.next(isProfile)];
  await program.kill();
  const whole =
    (1e6 * (Date.parse(`${second.time}`) - Date.parse(`${first.time}`))) / (second.packets as number);
  const costs = Object.entries(second.nanosecondsPerPacket as Record<string, number>);
  const rows = [['receiving thread, in all', whole] as const, ...costs].map(([name, cost]) => [
    name,
    cost.toFixed(1),
  ]);
  process.stdout.write(`${title}, in nanoseconds for each packet received\n${columns(rows, '  ')}\n`);
}

function isProfile({ msg }: { msg?: unknown }): boolean {
  return msg === 'profile';
}

await profile('One thread', () => {});
await profile('Steering to one worker', (config) => {
  config.cpus = [cpus.generator, cpus.forwarder];
  config.plugins.push({ use: 'steering' });
});

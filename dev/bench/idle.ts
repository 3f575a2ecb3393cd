// The CPU that a balancer takes with no traffic, all threads together. Usage: npm run bench -- idle
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { commandPath } from '../../platform/package-root.ts';
import { after, Program } from './program.ts';
import { configOf, scenario } from './scenarios.ts';
import { chooseCpus, scratchFolder } from './session.ts';

const SETTLE_SECONDS = 3;
const SECONDS = 5;
const folder = scratchFolder();

function cpuSeconds(pid: number): number {
  const times = readdirSync(`/proc/${pid}/task`).map((task) =>
    readFileSync(`/proc/${pid}/task/${task}/schedstat`, 'utf8'),
  );
  return times.reduce((sum, text) => sum + Number.parseInt(text, 10), 0) / 1e9;
}

const memif = `net_memif0,role=server,socket=${folder}/memif.sock,socket-abstract=no`;
const config = JSON.parse(configOf(scenario('idle'), memif, chooseCpus().forwarder));
const VETH = 'ip link add eth0 up type veth peer name peer0 && ip link set peer0 up';

for (const [name, port] of [
  ['memif', config.port],
  ['af_packet', { interface: 'eth0', driver: 'af_packet' }],
]) {
  const path = join(folder, `${name}.json`);
  writeFileSync(path, JSON.stringify({ ...config, port }));
  // A program has a network of its own, so these links lead nowhere.
  const program = new Program(name, after(VETH, [process.execPath, commandPath, 'run', path]));
  await program.next(({ msg }) => msg === 'forwarding');
  await setTimeout(1000 * SETTLE_SECONDS);
  const before = cpuSeconds(program.pid);
  await setTimeout(1000 * SECONDS);
  console.log(`${name}: ${((100 * (cpuSeconds(program.pid) - before)) / SECONDS).toFixed(1)}% of a core`);
  await program.kill();
}

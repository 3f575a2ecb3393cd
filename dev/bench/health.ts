// Measures the CPU that health checks take: `npm run bench -- health`.
// It runs itself in three roles: the report, a controller in a network of its own, and that one's backends.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { bringUp, readInterface } from '../../platform/linux/interfaces.ts';
import { logTo } from '../../platform/log.ts';
import { catalogue } from '../../plugins/built-in.ts';
import { type HealthStatus, healthStatus } from '../../plugins/catalogue.ts';
import { definePlugin } from '../../runtime/api.ts';
import { resolveConfig } from '../../runtime/config/resolve.ts';
import { prepare } from '../../runtime/control/prepare.ts';
import { Simulation } from '../../runtime/offline/simulation.ts';
import { Program } from './program.ts';

const BACKENDS = 5000;
const INTERVAL_SECONDS = 2;
const WARM_UP_SECONDS = 4;
const MEASURED_SECONDS = 10;
const PORT = 8080;
const MOST_CORES = 0.5;
const self = fileURLToPath(import.meta.url);

type Figures = Record<'cores' | 'rate' | 'failed' | 'firstRoundSeconds' | 'longestDelayMs', number>;

function serve(): void {
  const reply = 'HTTP/1.1 200 OK\r\nContent-Length: 3\r\nConnection: close\r\n\r\nok\n';
  createServer((socket) => socket.on('error', () => {}).once('data', () => socket.end(reply))).listen(
    { host: '0.0.0.0', port: PORT, backlog: 4096 },
    () => process.send?.('ready'),
  );
  process.on('disconnect', () => process.exit());
}

async function startController(type: string): Promise<HealthStatus> {
  let status: HealthStatus | undefined;
  const observer = definePlugin({
    name: 'observer',
    control(controller) {
      status = controller.find(healthStatus);
    },
  });
  const backends = Array.from({ length: BACKENDS }, (_, i) => `127.1.${i >> 8}.${i & 0xff}`);
  const data = {
    pools: { web: { backends, checks: [{ type, port: PORT, interval: `${INTERVAL_SECONDS}s` }] } },
    vips: { www: { address: '203.0.113.10', port: 80, protocol: 'tcp', pools: ['web'] } },
    plugins: [observer()],
  };
  const resolved = resolveConfig({ file: 'benchmark', data }, { catalogue });
  const { control } = prepare(() => resolved, { log: logTo(() => {}), live: true });
  await new Simulation(control, () => {}).start();
  control.setForwarding(true);
  await control.hooks.start.promise();
  return status as HealthStatus;
}

async function measure(type: string): Promise<Figures> {
  bringUp(readInterface('lo').index);
  await once(fork(self, ['serve']), 'message');
  const status = await startController(type);
  const startedAt = performance.now();
  while (status.vip('www') === 'pending') await setTimeout(10);
  const firstRoundSeconds = (performance.now() - startedAt) / 1000;
  await setTimeout(1000 * WARM_UP_SECONDS);

  const delay = monitorEventLoopDelay({ resolution: 10 });
  delay.enable();
  const before = { time: performance.now(), cpu: process.cpuUsage(), passed: status.runs.passed };
  await setTimeout(1000 * MEASURED_SECONDS);
  const seconds = (performance.now() - before.time) / 1000;
  const { user, system } = process.cpuUsage(before.cpu);
  return {
    cores: (user + system) / 1e6 / seconds,
    rate: (status.runs.passed - before.passed) / seconds,
    failed: status.runs.failed + status.runs.skipped,
    firstRoundSeconds,
    longestDelayMs: delay.max / 1e6,
  };
}

async function report(): Promise<void> {
  console.log(`${BACKENDS} backends every ${INTERVAL_SECONDS} s. The target is under ${MOST_CORES} cores.`);
  for (const type of ['tcp', 'http']) {
    const program = new Program('The controller', [process.execPath, self, 'measure', type]);
    const figures = (await program.next().finally(() => program.kill())) as Figures;
    const { cores, rate, failed, firstRoundSeconds, longestDelayMs } = figures;
    const isMet = cores < MOST_CORES && failed === 0 && rate > (0.97 * BACKENDS) / INTERVAL_SECONDS;
    const parts = [
      `${cores.toFixed(2)} cores`,
      `${rate.toFixed(0)} checks a second`,
      `${failed} failed`,
      `first round ${firstRoundSeconds.toFixed(1)} s`,
      `longest gap between timers ${longestDelayMs.toFixed(0)} ms`,
    ];
    console.log(`${type}: ${parts.join(', ')}${isMet ? '' : '. MISSED'}`);
    if (!isMet) process.exitCode = 1;
  }
}

const [role, type] = process.argv.slice(2);
if (role === 'serve') serve();
else if (role === 'measure') console.log(JSON.stringify(await measure(type)));
else await report();

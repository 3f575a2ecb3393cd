// What a config costs at two sizes, ten times apart: `npm run bench -- scale`.
// A real balancer announces every VIP to BIRD, and must forward for each before and after its reloads.
import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Readable } from 'node:stream';
import { setTimeout } from 'node:timers/promises';
import { Command, Option } from 'commander';
import { dump } from 'js-yaml';
import { createNetwork, type Host, type Network } from '../../lab/namespace.ts';
import { columns } from '../../platform/columns.ts';
import { commandPath } from '../../platform/package-root.ts';
import type { Status } from '../../plugins/admin/status-schema.ts';
import {
  BACKEND_RANGE,
  BACKENDS_A_VIP,
  BALANCER,
  CHECK,
  LAYOUTS,
  type Layout,
  ROUTER,
  type Shape,
  scaleConfig,
  TIMERS,
  VIP_PORT,
} from './scale-config.ts';
import { scratchFolder } from './session.ts';

const SIZES = [1000, 10_000];
/** Ten times the input may cost this many times as much. */
const MOST_GROWTH = 15;
/** Less CPU time than this is mostly noise, and counts as this much. */
const LEAST_SECONDS = 0.05;
/** A keepalive that is this late still arrives within a hold time of 3 s. */
const MOST_HELD_SECONDS = 1;
const PATIENCE_MILLISECONDS = 900_000;

const WRITERS: Readonly<Record<string, (config: object) => string>> = {
  json: (config) => JSON.stringify(config, null, 2),
  yaml: (config) => dump(config),
  ts: (config) => `export default ${JSON.stringify(config, null, 2)};`,
};

const { format, layout, loaded } = new Command('npm run bench -- scale')
  .addOption(
    new Option('--format <format>', "the config's format").choices(Object.keys(WRITERS)).default('json'),
  )
  .addOption(new Option('--layout <layout>', 'run only this one').choices(Object.keys(LAYOUTS)))
  .option('--loaded', 'give BGP and BFD slow timers, for a machine that has other work')
  .parse()
  .opts<{ format: string; layout?: Layout; loaded?: boolean }>();
const timers = loaded ? TIMERS.loose : TIMERS.strict;

interface Cost {
  /** CPU time of all threads. */
  readonly seconds: number;
  /** The most CPU time that the main thread took between two turns of its event loop. */
  readonly held: number;
  /** Peak resident memory so far. */
  readonly mebibytes: number;
}

/** Loaded into the measured process. On SIGUSR2 and at its end, it prints the `Cost` since it last did. */
const METER = `
  import { readFileSync, writeSync } from 'node:fs';
  import { isMainThread } from 'node:worker_threads';
  let [spent, held, turned] = [0, 0, 0];
  function turn() {
    const now = Number.parseInt(readFileSync('/proc/thread-self/schedstat', 'utf8'), 10) / 1e9;
    [held, turned] = [Math.max(held, now - turned), now];
  }
  function print() {
    turn();
    const { userCPUTime, systemCPUTime, maxRSS } = process.resourceUsage();
    const total = (userCPUTime + systemCPUTime) / 1e6;
    writeSync(3, JSON.stringify({ seconds: total - spent, held, mebibytes: maxRSS / 1024 }) + '\\n');
    [spent, held] = [total, 0];
  }
  if (isMainThread) {
    setInterval(turn, 10).unref();
    process.on('SIGUSR2', print).on('exit', print);
  }`;

/** Sends one datagram to each address on standard input, slowly enough for any ring. */
const SENDER = `
  const socket = require('node:dgram').createSocket('udp4').on('error', () => {});
  const addresses = require('node:fs').readFileSync(0, 'utf8').split(' ');
  const timer = setInterval(() => {
    if (addresses.length === 0) return clearInterval(timer), socket.close();
    for (const address of addresses.splice(0, 25)) socket.send('x', ${VIP_PORT}, address);
  }, 5);`;

/** The router answers the checks of every backend. */
const BACKENDS = `require('node:net').createServer((socket) => socket.on('error', () => {})).listen(${CHECK.port});`;

const BIRD_CONFIG = `
  router id ${ROUTER.address};
  protocol device {}
  protocol kernel { ipv4 { export all; }; }
  protocol bfd { interface "*" { interval 200 ms; multiplier ${timers.bfd.multiplier}; }; }
  protocol bgp {
    local as ${ROUTER.asn}; neighbor ${BALANCER.address} as ${BALANCER.asn}; passive; bfd on;
    ipv4 { import all; export none; };
  }`;

async function until(what: string, holds: () => Promise<boolean>): Promise<void> {
  for (const end = performance.now() + PATIENCE_MILLISECONDS; !(await holds()); await setTimeout(200)) {
    if (performance.now() > end) throw new Error(`gave up waiting until ${what}`);
  }
}

/** A `maglev` command with the meter in it. */
class Metered {
  log = '';
  private readonly child: ChildProcess;
  private readonly costs: AsyncIterator<string>;

  constructor(host: Host, args: readonly string[]) {
    const meter = `--import=data:text/javascript,${encodeURIComponent(METER)}`;
    this.child = host.spawn([process.execPath, meter, commandPath, ...args], {
      stdio: ['ignore', 'ignore', 'pipe', 'pipe'],
    });
    this.child.stderr?.on('data', (text) => {
      this.log += text;
    });
    this.costs = createInterface(this.child.stdio[3] as Readable)[Symbol.asyncIterator]();
  }

  async logged(text: string): Promise<void> {
    await until(`the log has ${text}`, async () => {
      if (this.child.exitCode !== null) throw new Error(this.log);
      return this.log.includes(text);
    });
  }

  costSoFar(): Promise<Cost> {
    this.child.kill('SIGUSR2');
    return this.nextCost();
  }

  async costAtEnd(): Promise<Cost> {
    const [status] = await once(this.child, 'exit');
    if (status !== 0) throw new Error(this.log);
    return this.nextCost();
  }

  private async nextCost(): Promise<Cost> {
    return JSON.parse((await this.costs.next()).value);
  }
}

async function connect(network: Network): Promise<Host[]> {
  const [router, balancer] = await network.addHosts('router', 'balancer');
  await network.link(
    { host: router, name: 'eth0', addresses: [`${ROUTER.address}/24`] },
    { host: balancer, name: 'eth0', addresses: [`${BALANCER.address}/24`] },
  );
  await balancer.ip(`route add default via ${ROUTER.address}`);
  const [config, socket] = ['conf', 'ctl'].map((ending) => `${network.scratch}/bird.${ending}`);
  writeFileSync(network.outside(config), BIRD_CONFIG);
  await router.exec(['bird', '-c', config, '-s', socket]);
  return [router, balancer];
}

async function measure(network: Network, shape: Shape, file: string): Promise<Map<string, Cost>> {
  const [router, host] = await connect(network);
  if (shape.layout === 'checked') {
    await router.ip(`route add local ${BACKEND_RANGE} dev lo`);
    router.spawn([process.execPath, '-e', BACKENDS]);
  }
  const write = (changed: number): void =>
    writeFileSync(file, WRITERS[format](scaleConfig(shape, changed, timers)));
  const call = (method: string, path: string): Promise<string> => {
    const flags = ['-sS', '--fail-with-body', '--noproxy', '*', '--oauth2-bearer', BALANCER.token];
    const url = `http://${BALANCER.admin}${path}`;
    return host.exec(['curl', ...flags, '-X', method, url], { timeout: PATIENCE_MILLISECONDS });
  };
  const status = async (): Promise<Status> => JSON.parse(await call('GET', '/api/status'));
  // A loaded machine may lose some datagrams, so those are sent again.
  const serveAll = async (): Promise<void> => {
    const before = (await status()).vips;
    await until('every VIP has forwarded', async () => {
      const { vips } = await status();
      const idle = vips
        .filter(({ packets }, i) => packets === before[i].packets)
        .map(({ address }) => address);
      if (idle.length > 0) await router.exec([process.execPath, '-e', SENDER], { input: idle.join(' ') });
      return idle.length === 0;
    });
  };

  write(0);
  const costs = new Map([['check', await new Metered(host, ['check', file]).costAtEnd()]]);
  const balancer = new Metered(host, ['run', file]);
  await balancer.logged('"forwarding"');
  await until('the router has every VIP', async () => {
    return (await router.ip('route show proto bird')).split('\n').length > shape.vips;
  });
  costs.set('start', await balancer.costSoFar());
  const step = async (name: string, method: string, path: string): Promise<void> => {
    await balancer.costSoFar();
    await call(method, path);
    costs.set(name, await balancer.costSoFar());
  };
  await serveAll();
  await step('status', 'GET', '/api/status');
  await step('/metrics', 'GET', '/metrics');
  write(1);
  await step('reload, one weight', 'POST', '/api/reload');
  write(shape.vips);
  await step('reload, every table', 'POST', '/api/reload');
  await serveAll();
  const [peer] = (await status()).bgp ?? [];
  const losses = balancer.log.split('\n').filter((line) => /(BGP session|BFD) is down/.test(line));
  if (losses.length > 0 || peer.bfd !== 'up' || peer.routes !== shape.vips) {
    console.log(
      `MISSED: BGP did not hold at ${shape.vips} VIPs. ${losses.join('\n') || JSON.stringify(peer)}`,
    );
    process.exitCode = 1;
  }
  return costs;
}

function compare(step: string, small: Cost, large: Cost): string[] {
  const growth = large.seconds / Math.max(small.seconds, LEAST_SECONDS);
  // Until the start is over, no session is up.
  const isServing = step !== 'check' && step !== 'start';
  const isMet =
    Math.max(growth, large.mebibytes / small.mebibytes) <= MOST_GROWTH &&
    !(isServing && large.held > MOST_HELD_SECONDS);
  if (!isMet) process.exitCode = 1;
  return [
    step,
    ...[small, large].map(({ seconds }) => seconds.toFixed(2)),
    ...[small, large].map(({ mebibytes }) => mebibytes.toFixed(0)),
    isServing ? large.held.toFixed(2) : '',
    isMet ? '' : 'MISSED',
  ];
}

const file = join(scratchFolder(), `maglev.config.${format}`);
console.log(`${SIZES.join(' and ')} VIPs, with ${BACKENDS_A_VIP} times as many backends, as ${format}.`);
for (const each of layout ? [layout] : (Object.keys(LAYOUTS) as Layout[])) {
  const costs: Map<string, Cost>[] = [];
  for (const vips of SIZES) {
    const network = await createNetwork();
    costs.push(await measure(network, { vips, layout: each }, file).finally(() => network.close()));
  }
  const [small, large] = costs;
  const heading = [LAYOUTS[each], 'CPU s', '×10', 'Peak MiB', '×10', 'Held s'];
  const rows = [...small].map(([step, cost]) => compare(step, cost, large.get(step) as Cost));
  console.log(`\n${columns([heading, ...rows]).trimEnd()}`);
}
if (!process.exitCode)
  console.log('\nEvery VIP forwarded before and after the reloads, and BGP and BFD stayed up.');

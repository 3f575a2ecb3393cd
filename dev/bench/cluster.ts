// What a cluster loses when its balancers and backends change together, and how fast it drops a failed balancer.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import type { LabBalancer } from '../../lab/balancer.ts';
import { openCrowd } from '../../lab/crowd.ts';
import { type Lab, startLab } from '../../lab/lab.ts';
import { columns } from '../../platform/columns.ts';
import { loadConfig } from '../../plugins/load.ts';
import { lookupTable } from '../../plugins/maglev/index.ts';
import { scratchFolder } from './session.ts';

const VIP = '203.0.113.10';
const CONNECTIONS = 2000;
const BACKENDS = Array.from({ length: 11 }, (_, i) => `198.51.100.${i + 1}`);
const TEN = [...Array<number>(10).fill(1), 0];

const config = join(scratchFolder(), 'maglev.config.ts');

/** Writes the config with these weights, and gives the backend of each slot of its table. */
async function configure(weights: readonly number[]): Promise<(string | undefined)[]> {
  const backends = BACKENDS.map((address, i) => ({ address, weight: weights[i] }));
  writeFileSync(
    config,
    `import { definePlugin } from 'maglev-lb';
    import { bgp } from 'maglev-lb/plugins';
    const faults = definePlugin({
      name: 'faults',
      control({ send }) { process.on('SIGWINCH', () => send('hang')).on('SIGURG', () => send('die')); },
      forward({ onMessage }) { onMessage((fault) => { if (fault === 'die') process.exit(); for (;;); }); },
    });
    export default {
      pools: { web: { backends: ${JSON.stringify(backends)} } },
      vips: { www: { address: '${VIP}', port: 80, protocol: 'tcp', pools: ['web'] } },
      plugins: [faults(), bgp({ asn: 1, peers: [{ address: '192.0.2.1', asn: 2 }], drainTime: '200ms' })],
    };`,
  );
  return lookupTable((await loadConfig(config)).config.vips[0]).map((member) => member?.address.text);
}

function percent(share: number): string {
  return `${(100 * share).toFixed(1)}%`;
}

async function withLab<Result>(
  balancers: number,
  patient: boolean,
  use: (lab: Lab) => Promise<Result>,
): Promise<Result> {
  const lab = await startLab({
    config,
    balancers,
    bgp: patient ? { interval: 1000, multiplier: 20 } : true,
    onLog(name, _, { level, msg }) {
      // A balancer that loses its routes for want of a CPU moves more flows than the change does.
      if (patient && level === 'warn') process.stderr.write(`The run was disturbed. ${name}: ${msg}\n`);
    },
  });
  return use(lab).finally(() => lab.close());
}

/** Stops it, and gives the number of flows that it has seen. */
async function flowsOf(balancer: LabBalancer): Promise<number> {
  const counters = (await balancer.stop())?.counters as Record<string, number>;
  return counters['conntrack.created'];
}

async function measureBreaks(
  name: string,
  weights: readonly number[],
  change: (lab: Lab) => Promise<unknown>,
): Promise<string[]> {
  const before = await configure(TEN);
  return withLab(3, true, async (lab) => {
    const crowd = await openCrowd(lab.client, VIP, CONNECTIONS);
    const after = await configure(weights);
    for (const balancer of lab.balancers) balancer.signal('SIGHUP');
    await Promise.all(lab.balancers.map((balancer) => balancer.waitForLog('reloaded')));
    await change(lab);
    const { broken } = await crowd.census();
    await crowd.close();
    // With the client cut off, no flow moves again as the balancers stop.
    await lab.router.ip('link set dev client down');
    const seen = await Promise.all(lab.balancers.map(flowsOf));
    const moved = seen.reduce((sum, flows) => sum + flows) / CONNECTIONS - 1;
    const disruption = before.filter((backend, slot) => backend !== after[slot]).length / before.length;
    return [name, ...[moved, disruption, moved * disruption, broken.length / CONNECTIONS].map(percent)];
  });
}

async function breaks(): Promise<string[][]> {
  return [
    ['Change', 'Flows moved', 'Slots changed', 'Predicted', 'Broken'],
    await measureBreaks('A balancer leaves, a backend joins', Array(11).fill(1), (lab) =>
      lab.balancers[1].stop(),
    ),
    await measureBreaks('A balancer joins, a backend drains', TEN.with(0, 0), (lab) => lab.addBalancer()),
  ];
}

async function withdrawals(): Promise<string[][]> {
  await configure(TEN);
  return withLab(1, false, async (lab) => {
    const [balancer] = lab.balancers;
    const faults: Record<string, () => unknown> = {
      SIGTERM: () => balancer.signal('SIGTERM'),
      'kill -9': () => balancer.signal('SIGKILL'),
      'A thread dies': () => balancer.signal('SIGURG'),
      'A thread hangs': () => balancer.signal('SIGWINCH'),
      'The link is lost': () => lab.router.ip('link set dev lb1 down'),
    };
    const rows = [['Fault', 'Route gone within']];
    for (const [name, cause] of Object.entries(faults)) {
      if (rows.length > 1) await balancer.start();
      await balancer.waitForLog('BFD is up');
      if ((await lab.routesTo(VIP)).length === 0) throw new Error('The router has no route to lose');
      const start = performance.now();
      await cause();
      while ((await lab.routesTo(VIP)).length > 0)
        if (performance.now() - start > 60_000) throw new Error(`${name}: the route stays`);
      rows.push([name, `${Math.round(performance.now() - start)} ms`]);
      await balancer.stop('SIGKILL');
    }
    return rows;
  });
}

const { positionals } = parseArgs({ allowPositionals: true });
const parts = Object.entries({ breaks, withdrawals });
const chosen = parts.filter(([name]) => positionals.includes(name));
for (const [, measure] of chosen.length > 0 ? chosen : parts)
  process.stdout.write(`${columns(await measure())}\n`);

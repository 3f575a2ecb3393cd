// One balancer behind BIRD, from its first health round to its restart.
import { readdirSync, readFileSync } from 'node:fs';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import type { LabBalancer } from '../../lab/balancer.ts';
import { openCrowd } from '../../lab/crowd.ts';
import { type Lab, startLab } from '../../lab/lab.ts';
import { until } from './lab-support.ts';
import {
  A,
  B,
  C,
  CHECK,
  D,
  FaultSignal,
  flowsByThread,
  PATIENT_BFD,
  reload,
  VIP,
  writeClusterConfig,
} from './support/cluster.ts';

const vip = (address, pool, more = {}) => ({
  address,
  port: 80,
  protocol: 'tcp',
  pools: [pool],
  tableSize: 1009,
  ...more,
});
const checked = (backends, more = {}) => ({ backends, checks: [{ ...CHECK, ...more }] });

let lab: Lab;
let lb: LabBalancer;

function configure(backends, { cpus = [0], ...options } = {}) {
  return writeClusterConfig(
    { cpus, pools: { web: checked(backends) }, vips: { www: vip(VIP, 'web') } },
    options,
  );
}

async function start(backends, options?) {
  configure(backends, options);
  await lab.refresh();
  await lb.start();
  await expectRouted(true);
}

const expectRouted = (routed, address = VIP) =>
  until(async () => expect(await lab.routesTo(address)).toEqual(routed ? ['lb1'] : []));
const said = (pattern) => lb.logs.filter(({ msg }) => pattern.test(msg));

beforeAll(async () => {
  lab = await startLab({ config: configure([A, B, C, D], { cpus: [0, 1] }), bgp: PATIENT_BFD, start: false });
  [lb] = lab.balancers;
});
afterEach(async () => {
  await lb.stop('SIGKILL');
  await expectRouted(false);
});
afterAll(() => lab?.close());

test('a VIP is announced after its first health round, and only with a backend or a fallback', async () => {
  const [slow, dead, spare] = ['203.0.113.11', '203.0.113.12', '203.0.113.13'];
  writeClusterConfig({
    pools: { web: checked([A]), slow: checked([A, B]), dead: checked([C]) },
    vips: {
      www: vip(VIP, 'web'),
      slow: vip(slow, 'slow'),
      dead: vip(dead, 'dead'),
      spare: vip(spare, 'dead', { fallback: ['198.18.2.7'] }),
    },
  });
  await lab.refresh();
  await lab.backend(C).kill();
  await lab.router.ip(`rule add to ${B} blackhole`);
  const started = lb.start();
  await expectRouted(true);
  await expectRouted(true, spare);
  expect([await lab.routesTo(slow), await lab.routesTo(dead)]).toEqual([[], []]);
  await lab.router.ip(`rule delete to ${B} blackhole`);
  await expectRouted(true, slow);
  expect(await lab.routesTo(dead)).toEqual([]);
  await lab.backend(C).start();
  await expectRouted(true, dead);
  await started;
});

test('a hung thread loses the routes well before the process gives up', async () => {
  await start([A]);
  lb.signal(FaultSignal.hang);
  await expectRouted(false);
  expect(await lb.exited).toBe(1);
  expect(
    said(/withdrawing|stalled|hung/)
      .slice(-3)
      .map(({ msg }) => msg),
  ).toEqual([
    'withdrawing routes',
    'packet thread 0 has stalled in the message tap of the plugin "probe"',
    'packet thread 0 has hung in the message tap of the plugin "probe"',
  ]);
});

test('a dead thread loses the routes at once, with no drain', async () => {
  await start([A], { drainTime: '1h' });
  lb.signal(FaultSignal.die);
  await expectRouted(false);
  expect(await lb.exited).toBe(1);
  expect(
    said(/withdrawing|ended/)
      .slice(-2)
      .map(({ msg }) => msg),
  ).toEqual(['withdrawing routes', 'packet thread 0 ended: it gave no reason']);
});

test('SIGTERM withdraws the routes, and what still arrives is forwarded', async () => {
  await start([A], { drainTime: '1h' });
  lb.signal('SIGTERM');
  await expectRouted(false);
  await lab.router.ip(`route add ${VIP} via ${lb.address[4]}`);
  const spread = await lab.survey(VIP, { count: 20 }).finally(() => lab.router.ip(`route delete ${VIP}`));
  expect(spread).toEqual({ backends: { [A]: 20 }, failed: 0 });
  await lb.stop();
  expect(await lb.exited).toBe(0);
});

test('reloads on two threads lose no packet, and keep what health knows', async ({ onTestFinished }) => {
  await lab.backend(C).kill();
  onTestFinished(() => lab.backend(C).start());
  await start([A, B, C], { cpus: [0, 1] });
  const crowd = await openCrowd(lab.client, VIP, 200);
  onTestFinished(() => crowd.close());
  const opened = await crowd.census();
  const changes = said(/^backend is/);
  for (let round = 0; round < 10; round++) {
    configure([C, B, { address: A, weight: round % 3 }], { cpus: [0, 1] });
    expect((await Promise.all([reload(lb), crowd.census()]))[1]).toEqual({ ...opened, broken: [] });
  }
  expect(Math.min(...(await flowsByThread(lb)))).toBeGreaterThan(50);
  expect(await lab.survey(VIP, { count: 50 })).toEqual({ backends: { [B]: 50 }, failed: 0 });
  expect(said(/^backend is/)).toEqual(changes);
  const { counters, dropped } = await lb.stop();
  expect([counters.missed, dropped]).toEqual([0, {}]);
  expect(counters.sent).toBeGreaterThan(2000);
});

test('a state file keeps connections through a restart with other backends and threads, and a full disk', async ({
  onTestFinished,
}) => {
  const disk = `${lab.network.scratch}/disk`;
  await lb.host.exec(['sh', '-ec', `mkdir ${disk}; mount -n -t tmpfs -o size=128k disk ${disk}`]);
  const conntrack = { stateFile: `${disk}/flows` };
  await start([A, B], { conntrack });
  const crowd = await openCrowd(lab.client, VIP, 200);
  onTestFinished(() => crowd.close());
  const opened = await crowd.census();
  await lb.stop();
  expect(said(/saved flows/)[0].flows).toBeGreaterThanOrEqual(200);

  // By the hash alone, every one of them would now go to C or D.
  const drained = [A, B].map((address) => ({ address, weight: 0 }));
  await start([...drained, C, D], { conntrack, cpus: [0, 1] });
  expect(await crowd.census()).toEqual({ ...opened, broken: [] });
  expect(Math.min(...(await flowsByThread(lb)))).toBeGreaterThan(50);

  const old = readFileSync(lab.network.outside(conntrack.stateFile));
  await lb.host.run(['dd', 'if=/dev/zero', `of=${disk}/filler`, 'bs=4k', 'count=64']);
  await lb.stop();
  expect(said(/not saved/)).toMatchObject([
    { level: 'error', msg: expect.stringContaining('no space left') },
  ]);
  expect(readdirSync(lab.network.outside(disk)).sort()).toEqual(['filler', 'flows']);
  expect(readFileSync(lab.network.outside(conntrack.stateFile))).toEqual(old);
});

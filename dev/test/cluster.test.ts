// 1,000 connections keep exchanging data through a cluster behind BIRD. Each test goes on from the last.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Census, type Crowd, openCrowd } from '../../lab/crowd.ts';
import { type Lab, startLab } from '../../lab/lab.ts';
import { until } from './lab-support.ts';
import {
  A,
  B,
  C,
  CHECK,
  D,
  E,
  flowsByThread,
  PATIENT_BFD,
  reload,
  VIP,
  writeClusterConfig,
} from './support/cluster.ts';

const CONNECTIONS = 1000;
const VIP6 = '2001:db8:f::10';

function configure(backends) {
  const vip = { port: 80, protocol: 'tcp', tableSize: 5003 };
  return writeClusterConfig({
    pools: { web: { backends, checks: [CHECK] }, spare: { backends: [D, E] } },
    vips: { www: { ...vip, address: VIP, pools: ['web'] }, six: { ...vip, address: VIP6, pools: ['spare'] } },
  });
}

let lab: Lab;
let crowd: Crowd;
let opened: Census;

beforeAll(async () => {
  lab = await startLab({ config: configure([A, B, C]), balancers: 3, bgp: PATIENT_BFD });
  await expectRoutes('lb1', 'lb2', 'lb3');
  crowd = await openCrowd(lab.client, VIP, CONNECTIONS);
  opened = await crowd.census();
});
afterAll(() => lab?.close());

const expectRoutes = (...names) => until(async () => expect(await lab.routesTo(VIP)).toEqual(names));
const expectNoneBroken = async () => expect(await crowd.census()).toEqual({ ...opened, broken: [] });
const flowsOn = async (balancer) => (await flowsByThread(balancer))[0];
const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);

test('the router spreads one client over three balancers, in both families', async () => {
  expect([Object.keys(opened.backends).sort(), opened.broken]).toEqual([[A, B, C], []]);
  const flows = await Promise.all(lab.balancers.map(flowsOn));
  expect(sum(flows)).toBe(CONNECTIONS);
  expect(Math.min(...flows)).toBeGreaterThan(200);
  expect(await lab.routesTo(VIP6)).toEqual(['lb1', 'lb2', 'lb3']);
  await until(async () => {
    const sessions = await lab.router.exec([
      'birdc',
      '-s',
      `${lab.network.scratch}/bird.ctl`,
      'show bfd sessions',
    ]);
    expect(sessions.match(/ Up /g)).toHaveLength(3);
  });
});

test('none breaks at kill -9 of a balancer', async () => {
  const [victim, ...others] = lab.balancers;
  await victim.stop('SIGKILL');
  await expectRoutes('lb2', 'lb3');
  await expectNoneBroken();
  expect(sum(await Promise.all(others.map(flowsOn)))).toBeGreaterThanOrEqual(CONNECTIONS);
  await victim.start();
  await expectRoutes('lb1', 'lb2', 'lb3');
  await expectNoneBroken();
});

test('none breaks when a fourth balancer joins', async () => {
  const fourth = await lab.addBalancer();
  await expectRoutes('lb1', 'lb2', 'lb3', 'lb4');
  await expectNoneBroken();
  expect(await flowsOn(fourth)).toBeGreaterThan(150);
});

test('none breaks in a rolling restart', async () => {
  for (const balancer of lab.balancers) {
    await balancer.stop();
    expect(await balancer.exited).toBe(0);
    await until(async () => expect(await lab.routesTo(VIP)).not.toContain(balancer.host.name));
    await expectNoneBroken();
    await balancer.start();
    await expectRoutes('lb1', 'lb2', 'lb3', 'lb4');
    await expectNoneBroken();
    expect(await flowsOn(balancer)).toBeGreaterThan(150);
  }
}, 300_000);

test('none breaks while 100 reloads add, reweight and drain backends', async () => {
  await lab.balancers[3].stop();
  await expectRoutes('lb1', 'lb2', 'lb3');
  await expectNoneBroken();
  for (let round = 1; round <= 100; round++) {
    const weights = {
      [A]: round % 2,
      [B]: 1 + (round % 5),
      [C]: round % 3,
      [D]: 3,
      ...(round % 4 ? {} : { [E]: 2 }),
    };
    configure(Object.entries(weights).map(([address, weight]) => ({ address, weight })));
    await Promise.all(lab.balancers.slice(0, 3).map(reload));
    if (round % 25 === 0) await expectNoneBroken();
  }
  // A is drained, and has kept its connections. D and E are new.
  await until(async () => expect(Object.keys((await lab.survey(VIP)).backends).sort()).toEqual([B, C, D, E]));
  await expectNoneBroken();
}, 300_000);

test('a backend that dies takes only its own connections', async () => {
  const running = lab.balancers.slice(0, 3).map((balancer) => ({ balancer, from: balancer.logs.length }));
  await lab.backend(B).kill();
  for (const { balancer, from } of running)
    await balancer.waitForLog(({ msg }) => /^backend is down/.test(msg), from);
  const { backends, broken } = await crowd.census();
  expect(backends).toEqual({ [A]: opened.backends[A], [C]: opened.backends[C] });
  expect(broken.map(({ backend }) => backend)).toEqual(Array(opened.backends[B]).fill(B));
  const spread = await lab.survey(VIP);
  expect([Object.keys(spread.backends).sort(), spread.failed]).toEqual([[C, D, E], 0]);
});

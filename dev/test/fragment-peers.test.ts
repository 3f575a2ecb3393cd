// Three balancers that gather fragments for each other, of which one dies, returns and stops.
import { afterAll, beforeAll, expect, test } from 'vitest';
import type { LabBalancer } from '../../lab/balancer.ts';
import { type Lab, startLab } from '../../lab/lab.ts';
import { until, writeConfig } from './lab-support.ts';

const PEERS = ['192.0.2.11', '192.0.2.12', '192.0.2.13'];
/** The destination is part of what picks a peer. */
const VIPS = Array.from({ length: 8 }, (_, i) => [`203.0.113.${50 + i}`, `2001:db8:f::5${i}`]).flat();

/** Sends each VIP one large datagram, and ends when all have been answered. */
const CLIENT = `
  for (const vip of process.argv.slice(1)) {
    const socket = require('node:dgram').createSocket(vip.includes(':') ? 'udp6' : 'udp4', () => socket.close());
    socket.send(Buffer.alloc(4000), 53, vip);
  }
  setTimeout(() => process.exit(1), 20000).unref();`;

let lab: Lab;
beforeAll(async () => {
  const service = { port: 53, protocol: 'udp', pools: ['dns'], fragments: true };
  const configOf = (peer, n) =>
    writeConfig(`peers-${n}`, {
      port: { interface: 'eth0', driver: n === 1 ? 'af_xdp' : 'af_packet' },
      cpus: n === 0 ? [0, 0] : [0],
      source: [peer, `2001:db8::1${n + 1}`],
      pools: { dns: { backends: ['198.51.100.1'] } },
      vips: Object.fromEntries(VIPS.map((address, i) => [`v${i}`, { address, ...service }])),
      plugins: [{ use: 'fragments', options: { peers: PEERS } }, { use: 'admin' }],
    });
  lab = await startLab({ balancers: PEERS.map((peer, n) => ({ config: configOf(peer, n) })) });
});
afterAll(() => lab?.close());

async function read({ host }: LabBalancer, name: string): Promise<number> {
  const text = await host.exec(['curl', '-sSf', '-m', '20', '127.0.0.1:9464/metrics']);
  const lines = [...text.matchAll(new RegExp(`^maglev_\\w*fragments_${name}\\b.* (\\d+)$`, 'gm'))];
  expect(lines).not.toEqual([]);
  return lines.reduce((sum, [, value]) => sum + Number(value), 0);
}

/** How many of the client's datagrams each balancer gathers. */
async function shares(balancers: LabBalancer[]): Promise<number[]> {
  const completed = () => Promise.all(balancers.map((one) => read(one, 'completed_total')));
  const before = await completed();
  await lab.client.exec([process.execPath, '-e', CLIENT, ...VIPS]);
  return (await completed()).map((count, n) => count - before[n]);
}

function expectDown(count: number, balancers: LabBalancer[]) {
  return until(async () => {
    for (const one of balancers)
      expect([await read(one, 'peers_up'), await read(one, 'peers_down')]).toEqual([2 - count, count]);
  });
}

test("a dead peer's share goes to the others, and comes back when it does", async () => {
  const [first, second, third] = lab.balancers;
  await expectDown(0, lab.balancers);
  const before = await shares(lab.balancers);
  expect(before).not.toContain(0);

  expect(first.logs.filter(({ msg }) => msg.includes('an address of this host'))).toEqual([]);

  const from = first.logs.length;
  await third.stop('SIGKILL');
  await expectDown(1, [first, second]);
  const without = await shares([first, second]);
  expect(without[0] + without[1]).toBe(VIPS.length);
  for (const n of [0, 1]) expect(without[n]).toBeGreaterThanOrEqual(before[n]);

  await third.start();
  await expectDown(0, lab.balancers);
  expect(await shares(lab.balancers)).toEqual(before);
  expect(first.logs.slice(from).filter(({ peer }) => peer)).toMatchObject([
    { msg: 'fragment peer is down: it does not answer', peer: PEERS[2] },
    { msg: 'fragment peer is up', peer: PEERS[2] },
  ]);
});

test('a peer with no route to it is left out, with the reason', async () => {
  const [first] = lab.balancers;
  await first.host.ip(`route add unreachable ${PEERS[1]}`);
  await expectDown(1, [first]);
  expect(first.logs.findLast(({ peer }) => peer)).toMatchObject({
    peer: PEERS[1],
    msg: expect.stringMatching(/route/),
  });
  await first.host.ip(`route del unreachable ${PEERS[1]}`);
  await expectDown(0, lab.balancers);
});

test('a peer that is told to stop says so before it goes', async () => {
  const [first, , third] = lab.balancers;
  const from = first.logs.length;
  expect(await third.stop()).toMatchObject({ buffersInUse: 0 });
  expect(await first.waitForLog(({ peer }) => peer === PEERS[2], from)).toMatchObject({
    msg: 'fragment peer is down: it is stopping, or cannot forward',
  });
});

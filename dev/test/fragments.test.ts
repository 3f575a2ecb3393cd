// Large datagrams from a real kernel, through two balancers, into a real kernel.
import { createHash } from 'node:crypto';
import { afterAll, beforeAll, expect, test } from 'vitest';
import type { LogEntry } from '../../lab/balancer.ts';
import { type Lab, startLab } from '../../lab/lab.ts';
import { writeConfig } from './lab-support.ts';

const VIPS = ['203.0.113.53', '2001:db8:f::53'];
const PEERS = ['192.0.2.11', '192.0.2.12'];
const LENGTH = 60_000;
const sha256 = createHash('sha256')
  .update(Uint8Array.from({ length: LENGTH }, (_, i) => i % 251))
  .digest('hex');

/** From each of several ports: a large datagram, then a small one. It prints the backends' receipts. */
const CLIENT = `
  const { once } = require('node:events');
  const [vip, length, tries] = process.argv.slice(1);
  async function ask(socket, size) {
    for (let left = Number(tries); left > 0; left--) {
      socket.send(Uint8Array.from({ length: size }, (_, i) => i % 251), 53, vip);
      const signal = AbortSignal.timeout(left > 1 ? 1000 : 20000);
      const answer = await once(socket, 'message', { signal }).catch(() => {});
      if (answer) return JSON.parse(answer[0]);
    }
    throw new Error('no answer to ' + size + ' bytes');
  }
  (async () => {
    const receipts = [];
    for (let flow = 0; flow < 6; flow++) {
      const socket = require('node:dgram').createSocket(vip.includes(':') ? 'udp6' : 'udp4');
      const large = await ask(socket, Number(length));
      const small = await ask(socket, 10);
      receipts.push({ large, small });
      socket.close();
    }
    console.log(JSON.stringify(receipts));
  })();`;

/** The second balancer steers, and the first has a port queue for each thread. */
function writeConfigs(mtu: number) {
  const service = { port: 53, protocol: 'udp', pools: ['dns'], fragments: true };
  return PEERS.map((peer, n) => ({
    config: writeConfig(`fragments-${n}`, {
      cpus: n === 0 ? [0, 0] : [0, 0, 0],
      source: [peer, `2001:db8::1${n + 1}`],
      mtu,
      pools: { dns: { backends: ['198.51.100.1', '198.51.100.2', '2001:db8:b::1'] } },
      vips: { dns: { address: VIPS[0], ...service }, dns6: { address: VIPS[1], ...service } },
      plugins: [{ use: 'fragments', options: { peers: PEERS } }, n === 1 && { use: 'steering' }],
    }),
  }));
}

let lab: Lab;
beforeAll(async () => {
  lab = await startLab({ balancers: writeConfigs(1600) });
  // ECMP would keep a datagram together, so the router deals packets to the balancers in turn.
  const rules = [`ip daddr ${VIPS[0]}`, `ip6 daddr ${VIPS[1]}`].map(
    (match) => `${match} meta mark set numgen inc mod 2 offset 1`,
  );
  const chain = `chain deal {\ntype filter hook prerouting priority -150\n${rules.join('\n')}\n}`;
  await lab.router.exec(['nft', '-f', '-'], { input: `table inet deal {\n${chain}\n}\n` });
  for (const [n, { address }] of lab.balancers.entries()) {
    for (const family of [4, 6] as const) {
      const input = `route add default via ${address[family]} table ${n + 1}\nrule add fwmark ${n + 1} table ${n + 1}\n`;
      await lab.router.exec(['ip', `-${family}`, '-batch', '-'], { input });
    }
  }
});
afterAll(() => lab?.close());

async function expectWholeDatagrams(vip: string, tries: number) {
  const output = await lab.client.exec([process.execPath, '-e', CLIENT, vip, `${LENGTH}`, `${tries}`]);
  const receipts = JSON.parse(output);
  expect(receipts).toHaveLength(6);
  for (const { large, small } of receipts) {
    expect(large).toEqual({ backend: small.backend, length: LENGTH, sha256 });
  }
}

test.each(VIPS)('60 KB to %s, split over two balancers, arrives whole where a small packet does', (vip) =>
  expectWholeDatagrams(vip, 1),
);

test('so it does when a full fragment leaves no room for the tunnel', async () => {
  writeConfigs(1500);
  for (const balancer of lab.balancers) {
    balancer.signal('SIGHUP');
    await balancer.waitForLog('reloaded');
  }
  // IPv4 fragments are split again. An IPv6 sender must first learn the MTU of each tunnel.
  await expectWholeDatagrams(VIPS[0], 1);
  await expectWholeDatagrams(VIPS[1], 4);
});

test('the balancers redirected fragments, and have every buffer back', async () => {
  const stopped = (await Promise.all(lab.balancers.map((balancer) => balancer.stop()))) as LogEntry[];
  const total = (name: string) =>
    stopped.reduce((sum, entry) => sum + (entry.counters as Record<string, number>)[name], 0);
  expect(stopped.map((entry) => entry.buffersInUse)).toEqual([0, 0]);
  expect(total('fragments.completed')).toBeGreaterThanOrEqual(24);
  // Each datagram has over 40 fragments, and every other one lands on the wrong balancer.
  expect(total('fragments.redirected')).toBeGreaterThanOrEqual(24 * 20);
  expect(total('tunnels.opened')).toBeGreaterThanOrEqual(24 * 20);
});

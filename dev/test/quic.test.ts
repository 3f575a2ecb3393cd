import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Lab, startLab } from '../../lab/lab.ts';
import { until, writeConfig } from './lab-support.ts';

const KEY = '8f95f09245765f80256934e50c66207f';
const VIP = '203.0.113.10';
const BACKENDS = ['198.51.100.1', '198.51.100.2', '198.51.100.3'];
const MOVED = '192.0.2.77';

/** Sends a datagram from 30 new ports, again until each is answered, and prints who answered. */
const CLIENT = `
const [from, to, digits] = process.argv.slice(1);
const ask = () => new Promise((resolve) => {
  const socket = require('dgram').createSocket('udp4', (answer) => resolve(JSON.parse(answer).backend));
  socket.bind(0, from, () => setInterval(() => socket.send(Buffer.from(digits, 'hex'), 443, to), 100));
});
Promise.all(Array.from({ length: 30 }, ask)).then((backends) => {
  console.log(JSON.stringify([...new Set(backends)]));
  process.exit();
});`;

let lab: Lab;

beforeAll(async () => {
  const serverIds = ['00000a', 'ed793a', '00000c'];
  const config = writeConfig('quic', {
    pools: { web: { backends: BACKENDS.map((address, i) => ({ address, serverId: serverIds[i] })) } },
    vips: { h3: { address: VIP, port: 443, protocol: 'udp', pools: ['web'], quic: true } },
    plugins: [{ use: 'quic', options: { configs: [{ serverIdLength: 3, nonceLength: 4, key: KEY }] } }],
  });
  lab = await startLab({ config, balancers: 2 });
  await lab.client.ip(`address add ${MOVED} dev eth0`);
  await lab.router.ip(`route add ${MOVED} via ${lab.clientAddress[4]}`);
});
afterAll(() => lab?.close());

async function reached(from: string, connectionId: string): Promise<string[]> {
  const packet = `41${connectionId}${'00'.repeat(20)}`;
  return JSON.parse(await lab.client.exec([process.execPath, '-e', CLIENT, from, VIP, packet]));
}

test('a connection keeps its backend when the client changes address, through either balancer', async () => {
  expect(await reached(lab.clientAddress[4], '0720b1d07b359d3c')).toEqual([BACKENDS[1]]);
  expect(await reached(MOVED, '0720b1d07b359d3c')).toEqual([BACKENDS[1]]);
});

test('an unroutable ID goes by the hash', async () => {
  expect((await reached(MOVED, 'e720b1d07b359d3c')).length).toBeGreaterThan(1);
});

test('the key is in no log', async () => {
  const [balancer] = lab.balancers;
  balancer.signal('SIGHUP');
  await until(() => expect(balancer.logs.map(({ msg }) => msg)).toContain('reloaded'));
  await balancer.stop();
  expect(JSON.stringify(balancer.logs)).not.toMatch(/8f95f092|143,149|"0":143/i);
});

import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Lab, startLab } from '../../lab/lab.ts';
import { openConnection, until, writeConfig } from './lab-support.ts';

const [A, B] = ['198.51.100.1', '2001:db8:b::2'];
const VIPS = { gre: '203.0.113.10', ipip: '2001:db8:f::10', gue: '203.0.113.11' };
const DIRECT = '203.0.113.20';
const TIMING = { interval: '300ms', timeout: '3s', rise: 1, fall: 2 };
const TUNNELLED = [
  { type: 'tcp' },
  { type: 'http', expect: 'Hello' },
  { type: 'udp', send: 'ping', expect: '"length":4' },
].map((check) => ({ ...check, ...TIMING, tunnel: true }));

function configWith({ web = TUNNELLED, direct = [A, B] } = {}) {
  const vip = (address, pool) => ({ address, port: 80, protocol: ['tcp', 'udp'], pools: [pool] });
  const tunnelled = Object.entries(VIPS).map(([encap, address]) => [
    encap,
    { ...vip(address, 'web'), encap },
  ]);
  return writeConfig('health', {
    cpus: [0, 1],
    pools: {
      web: { backends: [A, B], checks: web },
      direct: { backends: direct, checks: [{ type: 'http', ...TIMING }] },
    },
    vips: { ...Object.fromEntries(tunnelled), direct: vip(DIRECT, 'direct') },
    plugins: [{ use: 'steering' }],
  });
}

let lab: Lab;

beforeAll(async () => {
  lab = await startLab({ config: configWith() });
  await lab.balancers[0].host.sysctl({ 'net.ipv4.conf.all.rp_filter': 1 });
});
afterAll(() => lab?.close());

function serves(vip, ...backends) {
  return until(async () => {
    const spread = await lab.survey(vip, { count: 30, timeout: 3000 });
    expect({ ...spread, backends: Object.keys(spread.backends).sort() }).toMatchObject({
      backends,
      failed: 0,
    });
  });
}

async function reload(change) {
  const [balancer] = lab.balancers;
  const from = balancer.logs.length;
  configWith(change);
  balancer.signal('SIGHUP');
  await balancer.waitForLog('reloaded', from);
  return from;
}

test('checks pass through each kind of tunnel, in each pairing of families', async () => {
  for (const vip of [...Object.values(VIPS), DIRECT]) await serves(vip, A, B);
});

test('a backend that answers directly but does not decapsulate fails every check through the tunnel', async () => {
  const [balancer] = lab.balancers;
  const kept = await until(async () => {
    const connection = await openConnection(lab, VIPS.gre);
    expect(connection.backend).toBe(B);
    return connection;
  });
  await lab.backend(A).start({ decapsulate: false });
  for (const vip of Object.keys(VIPS)) {
    for (const { type } of TUNNELLED) {
      await balancer.waitForLog(
        (entry) => /^backend is down/.test(entry.msg) && entry.vip === vip && entry.type === type,
      );
    }
  }
  const direct = balancer.logs.findLast(({ backend, vip }) => backend === A && !vip);
  expect(direct?.msg ?? 'backend is up').toBe('backend is up');
  for (const vip of Object.values(VIPS)) await serves(vip, B);

  await lab.backend(A).start();
  await serves(VIPS.gre, A, B);
  expect(await kept.ask()).toBe(B);
});

test('https goes through the tunnel, and a port that the VIP lacks on a backend fails it', async () => {
  const options = 'req -x509 -newkey rsa:2048 -nodes -keyout - -subj /CN=test';
  const PEM = execFileSync('openssl', options.split(' '), { encoding: 'utf8', stdio: 'pipe' });
  const script = `const { PEM } = process.env;
    require('https').createServer({ key: PEM, cert: PEM }, (_, r) => r.end('safe')).listen(8443, () => console.log());`;
  const server = lab.backend(B).host.spawn([process.execPath, '-e', script], { env: { PEM } });
  await once(server.stdout, 'data');
  // The header makes the request longer than one packet.
  const headers = { padding: 'x'.repeat(4000) };
  const from = await reload({
    web: [{ type: 'https', port: 8443, expect: 'safe', headers, tunnel: true, ...TIMING }],
  });
  await lab.balancers[0].waitForLog('backend is down: connection refused', from);
  for (const vip of Object.values(VIPS)) await serves(vip, B);
  await reload({});
  await serves(VIPS.gre, A, B);
});

test('a connect that fails at once, for want of a route, is a failure', async () => {
  const [balancer] = lab.balancers;
  await balancer.host.ip('route add unreachable 198.51.100.99');
  const from = await reload({ direct: [A, B, '198.51.100.99'] });
  expect(await balancer.waitForLog('backend is down: no route to host', from)).toMatchObject({
    backend: '198.51.100.99',
  });
  await serves(DIRECT, A, B);
});

test('a deleted routing rule is put back, and nothing is left after a stop', async () => {
  const [balancer] = lab.balancers;
  const state = () => balancer.host.exec(['sh', '-c', 'ip rule; ip -6 rule; ip link']);
  await balancer.host.ip('rule del priority 78');
  await balancer.waitForLog(({ msg }) => msg.includes('missed the tunnel'));
  await until(async () => expect((await state()).match(/fwmark/g)).toHaveLength(2));
  await serves(VIPS.gre, A, B);
  expect(await balancer.stop()).toMatchObject({ buffersInUse: 0 });
  expect(await state()).not.toMatch(/fwmark|maglev-check/);
});

// Figure 6 of the Maglev paper: clusters C2 and C3 are of one class, and C2 has no backend to serve with.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Lab, startLab } from '../../lab/lab.ts';
import { openConnection, writeConfig } from './lab-support.ts';
import { expectDownload, expectUpload } from './support/transfer.ts';

const IN_C2 = ['198.18.71.1', '2001:db8:f:71::1'];
const IN_C3 = ['198.18.72.1', '2001:db8:f:72::1'];
const LOCAL = '198.51.100.2';
const REMOTE = ['198.51.100.3', '2001:db8:b::3'];

/** Both clusters have the same file, but for the backends. */
function writeCluster(name, backends) {
  const service = { port: 80, protocol: 'tcp', pools: ['web'] };
  return writeConfig(name, {
    port: 'lab',
    prefixGroups: {
      edge: { prefixes: ['198.18.0.0/16'], suffixBits: 8 },
      edge6: { prefixes: ['2001:db8:f::/48'], suffixBits: 64 },
    },
    pools: { web: { backends } },
    vips: {
      service1: { prefixGroup: 'edge', suffix: '0.0.0.1', ...service, fallback: [IN_C2[0], IN_C3[0]] },
      service6: { prefixGroup: 'edge6', suffix: '::1', ...service, fallback: [IN_C2[1], IN_C3[1]] },
    },
    plugins: [{ use: 'tunnels', options: { accept: ['10.200.0.0/16', 'fd00:1000::/48'] } }],
  });
}

let lab: Lab;

async function reloadC2(backends) {
  const [balancer] = lab.balancers;
  writeCluster('c2', backends);
  await lab.refresh();
  const from = balancer.logs.length;
  balancer.signal('SIGHUP');
  await balancer.waitForLog('reloaded', from);
}

beforeAll(async () => {
  lab = await startLab({
    clusters: [
      { config: writeCluster('c2', []), routes: ['198.18.71.0/24', '2001:db8:f:71::/64'] },
      { config: writeCluster('c3', REMOTE), routes: ['198.18.72.0/24', '2001:db8:f:72::/64'] },
    ],
    mtu: { balancers: 1500, backends: 1500, toClient: 1300 },
  });
});
afterAll(() => lab?.close());

// This comes first, while the client has learnt no MTU.
test('an upload without DF is split, crosses, and arrives', async () => {
  await lab.client.sysctl({ 'net.ipv4.ip_no_pmtu_disc': 1 });
  expect(REMOTE).toContain(await expectUpload(lab, IN_C2[0]));
  await lab.client.sysctl({ 'net.ipv4.ip_no_pmtu_disc': 0 });
  expect((await lab.balancers[0].stop()).counters['icmp.split']).toBeGreaterThan(100);
  await lab.balancers[0].start();
});

test.each(IN_C2)('C3 serves %s, and path MTU discovery works both ways through the crossing', async (vip) => {
  const { backends, failed } = await lab.survey(vip, { count: 30 });
  expect([Object.keys(backends).sort(), failed]).toEqual([REMOTE, 0]);
  expect(REMOTE).toContain(await expectUpload(lab, vip));
  expect(REMOTE).toContain(await expectDownload(lab, vip));
});

test('connections stay in C3 when C2 has a backend again, and new ones stay in C2', async () => {
  const connections = await Promise.all(IN_C2.map((vip) => openConnection(lab, vip)));
  await reloadC2([LOCAL]);
  for (const vip of IN_C2) expect((await lab.survey(vip, { count: 10 })).backends).toEqual({ [LOCAL]: 10 });
  for (const { backend, ask } of connections) {
    expect(REMOTE).toContain(backend);
    expect(await ask()).toBe(backend);
  }
});

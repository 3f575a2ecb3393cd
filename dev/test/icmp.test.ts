// Real kernels on both ends. Every link carries 1500 bytes, but the router's path to the client only 1300.
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type Lab, startLab } from '../../lab/lab.ts';
import { writeConfig } from './lab-support.ts';
import { expectDownload, expectUpload } from './support/transfer.ts';

const service = { port: 80, protocol: 'tcp' };
const config = {
  port: 'lab',
  pools: {
    four: { backends: ['198.51.100.1', '198.51.100.2'] },
    six: { backends: ['2001:db8:b::1', '2001:db8:b::2'] },
  },
  vips: {
    www: { address: '203.0.113.10', ...service, pools: ['four'] },
    www6: { address: '2001:db8:f::10', ...service, pools: ['six'] },
    old: { address: '203.0.113.11', ...service, pools: ['six'] },
  },
};
let lab: Lab;

beforeAll(async () => {
  const mtu = { balancers: 1500, backends: 1500, toClient: 1300 };
  lab = await startLab({ config: writeConfig('icmp', config), balancers: 2, mtu });
});
afterAll(() => lab?.close());

describe.each([
  { vip: '203.0.113.10', family: 4, mtu: 1476 },
  { vip: '2001:db8:f::10', family: 6, mtu: 1456 },
])('at $vip', ({ vip, family, mtu }) => {
  test('ping is answered', async () => {
    expect(await lab.client.exec(['ping', '-c1', '-w20', '-s1001', vip])).toMatch(/^1009 bytes from/m);
  });

  test('an upload teaches the client the MTU of the tunnel', async () => {
    expect(await lab.client.ip(`route get ${vip}`)).not.toContain('mtu');
    await expectUpload(lab, vip);
    expect(await lab.client.ip(`route get ${vip}`)).toContain(`mtu ${mtu}`);
  });

  test("a download teaches its backend the MTU of the router's path", async () => {
    const { host } = lab.backend(await expectDownload(lab, vip));
    expect(await host.ip(`route get ${lab.clientAddress[family]} from ${vip}`)).toContain('mtu 1300');
  });
});

test("a client that leaves DF clear is told nothing, and the backend's kernel joins the pieces", async () => {
  await lab.client.sysctl({ 'net.ipv4.ip_no_pmtu_disc': 1 });
  await expectUpload(lab, '203.0.113.11');
  expect(await lab.client.ip('route get 203.0.113.11')).not.toContain('mtu');
  const stops = await Promise.all(lab.balancers.map((balancer) => balancer.stop()));
  expect(stops[0].counters['icmp.split'] + stops[1].counters['icmp.split']).toBeGreaterThan(100);
});

import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { type Lab, startLab } from '../../lab/lab.ts';
import type { LabOptions } from '../../lab/options.ts';
import { captureSent, EXAMPLE, openConnection, url, writeConfig } from './lab-support.ts';

async function labForTest(options: LabOptions) {
  const lab = await startLab(options);
  onTestFinished(() => lab.close());
  return lab;
}

const web = (address: string, pool: string) => ({ address, port: 80, protocol: 'tcp', pools: [pool] });

describe("a config written for a real machine, on the lab's favourite addresses", () => {
  const backends = ['10.200.0.2', '10.200.1.1', 'fd00:1000::2'];
  let lab: Lab;

  beforeAll(async () => {
    const vip = (address: string, port: unknown, protocol: string) => ({
      address,
      port,
      protocol,
      pools: ['all'],
    });
    const config = writeConfig('real', {
      port: { interface: 'enp59s0' },
      cpus: [40, 41, 42],
      source: ['10.201.0.11', '2001:db8::11'],
      nextHopMac: '02:12:34:56:78:9a',
      pools: { all: { backends } },
      vips: {
        list: vip('203.0.113.1', [443, 8080], 'tcp'),
        every: vip('2001:db8:f::1', 'all', 'tcp'),
        block: vip('10.202.0.0/15', 81, 'tcp'),
        block6: vip('2001:db8:e::/64', 81, 'tcp'),
        dns: vip('203.0.113.53', 53, 'udp'),
        dns6: vip('2001:db8:f::53', 53, 'udp'),
        game: vip('198.18.0.0/24', '2000-3000', 'udp'),
        game6: vip('2001:db8:d::/64', 'all', 'udp'),
      },
    });
    lab = await startLab({ config });
  });
  afterAll(() => lab?.close());

  test.each([
    ['tcp', '203.0.113.1', 443],
    ['tcp', '203.0.113.1', 8080],
    ['tcp', '2001:db8:f::1', 54321],
    ['tcp', '10.203.7.9', 81],
    ['tcp', '2001:db8:e::abcd', 81],
    ['udp', '203.0.113.53', 53],
    ['udp', '2001:db8:f::53', 53],
    ['udp', '198.18.0.77', 2500],
    ['udp', '2001:db8:d::77', 9],
  ] as const)('answers %s to %s port %i from every backend', async (protocol, address, port) => {
    const spread = await lab.survey(address, { protocol, port, count: 60 });
    expect(spread.failed).toBe(0);
    expect(Object.keys(spread.backends).sort()).toEqual(backends);
  });

  test('tunnels from its own sources to its own next hop', async () => {
    const read = await captureSent(lab, lab.balancers[0], () => lab.survey('203.0.113.1', { port: 443 }));
    const from = '(eth.type == 0x0800 && ip.src == 10.201.0.11) || ipv6.src == 2001:db8::11';
    expect(new Set(read('gre', 'eth.dst'))).toEqual(new Set(['02:12:34:56:78:9a']));
    expect(read(`gre && !(${from})`, 'frame.number')).toEqual([]);
  });

  test('runs as many packet threads as it has CPUs', async () => {
    expect((await lab.balancers[0].waitForLog('forwarding')).cpus).toHaveLength(3);
  });

  test("lets the balancer's host reach each backend at its own address", async () => {
    for (const backend of backends) {
      expect(await lab.balancers[0].host.exec(['curl', '-sS', url(backend)])).toBe(`Hello from ${backend}\n`);
    }
  });
});

test('connections outlive one balancer being killed and another joining', async () => {
  const lab = await labForTest({ config: EXAMPLE.config, balancers: 2 });
  const connections = await Promise.all(
    [...EXAMPLE.vips, ...EXAMPLE.vips].map((vip) => openConnection(lab, vip)),
  );
  const askAll = async () => {
    for (const { ask, backend } of connections) expect(await ask()).toBe(backend);
    for (const vip of EXAMPLE.vips) expect((await lab.survey(vip, { count: 40 })).failed).toBe(0);
  };
  await lab.balancers[0].stop('SIGKILL');
  await askAll();
  const third = await lab.addBalancer();
  const read = await captureSent(lab, third, askAll);
  const syns = read('gre && tcp.flags.syn == 1', 'gre.proto');
  expect(new Set(syns).size).toBe(2);
  expect(syns.length).toBeLessThan(80);
});

test('two shards run side by side, one with its backend on the same link', async () => {
  const config = writeConfig('shards', {
    pools: { a: { backends: ['198.51.100.1'] }, b: { backends: ['2001:db8:b::1'] } },
    vips: { main: web('203.0.113.1', 'a'), canary: web('203.0.113.2', 'b') },
    shards: { canary: { vips: ['canary'] } },
  });
  const lab = await labForTest({ clusters: [{ config }, { config, shard: 'canary', onLink: true }] });
  expect((await lab.survey('203.0.113.1', { count: 5 })).backends).toEqual({ '198.51.100.1': 5 });
  const read = await captureSent(lab, lab.balancers[1], async () => {
    expect((await lab.survey('203.0.113.2', { count: 5 })).backends).toEqual({ '2001:db8:b::1': 5 });
  });
  const link = await lab.backend('2001:db8:b::1').host.ip('link show dev lan2');
  expect(new Set(read('gre', 'eth.dst'))).toEqual(new Set([/ether (\S+)/.exec(link)?.[1]]));
});

test('a changed config gets its new backend and VIP, and a killed backend can come back', async () => {
  const pools = { a: { backends: ['198.51.100.1'] }, b: { backends: ['198.51.100.2'] } };
  const vips = { a: web('203.0.113.1', 'a') };
  const lab = await labForTest({ config: writeConfig('growing', { pools, vips }) });
  const { ask } = await openConnection(lab, '203.0.113.1');
  writeConfig('growing', { pools, vips: { ...vips, b: web('203.0.113.2', 'b') } });
  await lab.refresh();
  await lab.balancers[0].stop();
  await lab.balancers[0].start();
  expect(await ask()).toBe('198.51.100.1');

  const backend = lab.backend('198.51.100.2');
  await backend.kill();
  expect((await lab.client.run(['curl', url('198.51.100.2')])).stderr).toContain('(7)');
  await backend.start();
  expect((await lab.survey('203.0.113.2', { count: 5 })).backends).toEqual({ '198.51.100.2': 5 });
});

test('backends answer through every kind of tunnel, by layer 2, and in a prefix group', async () => {
  const backends = ['198.51.100.1', '2001:db8:b::1'];
  const encaps = {
    '203.0.113.1': 'l2',
    '2001:db8:f::1': 'l2',
    '203.0.113.2': 'gue',
    '2001:db8:f::2': 'ipip',
  };
  const vips = Object.entries(encaps).map(([address, encap], i) => [
    `v${i}`,
    { ...web(address, 'a'), encap },
  ]);
  const api = { prefixGroup: 'edge', suffix: '0.0.0.7', port: 80, protocol: 'tcp', pools: ['a'] };
  const config = writeConfig('tunnels', {
    prefixGroups: { edge: { prefixes: ['198.18.0.0/16'], suffixBits: 8 } },
    pools: { a: { backends } },
    vips: { ...Object.fromEntries(vips), api },
  });
  const lab = await labForTest({ config });
  for (const address of [...Object.keys(encaps), '198.18.99.7']) {
    const spread = await lab.survey(address, { count: 30 });
    expect([spread.failed, ...Object.keys(spread.backends).sort()]).toEqual([0, ...backends]);
  }
});

test('a narrow path to the client answers a large packet with too-big', async () => {
  const lab = await labForTest({ config: EXAMPLE.config, mtu: { toClient: 1300 }, start: false });
  for (const [family, backend] of [
    [4, '198.51.100.1'],
    [6, '2001:db8:b::1'],
  ] as const) {
    await lab.client.exec(['curl', '-sSf', '-o', '/dev/null', url(backend, 80, '/bytes/100000')]);
    expect(await lab.backend(backend).host.ip(`route get ${lab.clientAddress[family]}`)).toContain(
      'mtu 1300',
    );
  }
});

test.each([
  [
    'too many backends',
    Array.from({ length: 257 }, (_, i) => `10.0.${i >> 8}.${i & 255}`),
    /at most 256 backends/,
  ],
  ['a backend on loopback', ['127.0.0.1'], /127\.0\.0\.1/],
])('a config with %s is refused', async (_, backends, message) => {
  const config = writeConfig('refused', { pools: { a: { backends } }, vips: { a: web('203.0.113.1', 'a') } });
  await expect(startLab({ config })).rejects.toThrow(message);
});

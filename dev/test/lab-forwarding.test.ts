import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type Lab, startLab } from '../../lab/lab.ts';
import { captureSent, EXAMPLE, openConnection, until, url } from './lab-support.ts';

let lab: Lab;

beforeAll(async () => {
  lab = await startLab({ config: EXAMPLE.config });
});
afterAll(() => lab?.close());

const curl = (...options: string[]) => lab.client.exec(['curl', '-sSf', '-m', '50', ...options]);
const surveyBoth = (count: number) => Promise.all(EXAMPLE.vips.map((vip) => lab.survey(vip, { count })));
const upload = async (vip: string, input: Uint8Array) =>
  JSON.parse(await lab.client.exec(['curl', '-sSf', '-T', '-', url(vip)], { input, timeout: 110_000 }));

describe.each(EXAMPLE.vips)('the VIP %s', (vip) => {
  test('answers curl', async () => {
    expect(EXAMPLE.backends).toContain(/^x-backend: (\S+)/m.exec(await curl('-i', url(vip)))?.[1]);
  });

  test('spreads 300 connections over all backends', async () => {
    const { backends, failed } = await lab.survey(vip, { count: 300 });
    expect(failed).toBe(0);
    expect(Object.keys(backends).sort()).toEqual(EXAMPLE.backends);
    // 75 are expected, and 35 is more than five standard deviations below.
    expect(Math.min(...Object.values(backends))).toBeGreaterThan(35);
  });

  test('serves a download of the size asked for', async () => {
    const sum = await lab.client.exec([
      'sh',
      '-c',
      'curl -sSf "$0" | sha256sum',
      url(vip, 80, '/bytes/1000001'),
    ]);
    const expected = Uint8Array.from({ length: 1_000_001 }, (_, i) => i % 251);
    expect(sum).toContain(createHash('sha256').update(expected).digest('hex'));
  });
});

test('a 100 MB upload arrives intact', async () => {
  const data = randomBytes(100_000_000);
  const sha256 = createHash('sha256').update(data).digest('hex');
  expect(await upload(EXAMPLE.vips[0], data)).toMatchObject({ length: data.length, sha256 });
});

test('tshark finds no bad header or checksum in any pairing of families', async () => {
  const read = await captureSent(lab, lab.balancers[0], async () => {
    await surveyBoth(60);
    for (const vip of EXAMPLE.vips) await upload(vip, randomBytes(100_001));
  });
  const good = read('gre && tcp.checksum.status == "Good"', 'eth.type', 'gre.proto');
  expect(new Set(good)).toEqual(
    new Set(['0x0800\t0x0800', '0x0800\t0x86dd', '0x86dd\t0x0800', '0x86dd\t0x86dd']),
  );
  const faults = [
    '_ws.malformed || _ws.expert.severity == "Error" || _ws.expert.group == "Malformed"',
    'ip.checksum.status == "Bad" || (gre && !(tcp.checksum.status == "Good"))',
  ];
  expect(read(faults.join(' || '), 'frame.number', '_ws.expert.message')).toEqual([]);
});

test("the balancer's host keeps its own ARP, neighbour discovery and TCP", async () => {
  const [{ host, address }] = lab.balancers;
  const script =
    "require('http').createServer((_, r) => r.end('the host')).listen(22, () => console.log('up'))";
  const server = host.spawn([process.execPath, '-e', script]);
  await once(server.stdout, 'data');
  await lab.router.ip('neighbour flush dev lan1');
  for (const own of Object.values(address)) expect(await curl(url(own, 22))).toBe('the host');
  server.kill();
});

test("no packet is doubled when the balancer's kernel also forwards", async () => {
  const [balancer] = lab.balancers;
  const forward = (on: number) =>
    balancer.host.sysctl({ 'net.ipv4.ip_forward': on, 'net.ipv6.conf.all.forwarding': on });
  await forward(1);
  const read = await captureSent(lab, balancer, () => surveyBoth(20)).finally(() => forward(0));
  expect(read('!gre && tcp', 'frame.protocols')).toEqual([]);
  // A SYN that the client sent again has another timestamp.
  const syns = read('gre && tcp.flags.syn == 1', 'tcp.seq_raw', 'tcp.options.timestamp.tsval');
  expect(syns.length).toBeGreaterThanOrEqual(40);
  expect(new Set(syns).size).toBe(syns.length);
});

test("old and new flows follow the gateway's MAC within 2 s of the kernel learning it", async () => {
  const mac = '02:00:00:aa:bb:cc';
  const [balancer] = lab.balancers;
  const connections = await Promise.all(EXAMPLE.vips.map((vip) => openConnection(lab, vip)));
  await surveyBoth(40);
  await lab.router.sysctl({ 'net.ipv4.conf.lan1.arp_notify': 1, 'net.ipv6.conf.lan1.ndisc_notify': 1 });
  let learnt = 0;
  const read = await captureSent(lab, balancer, async () => {
    await lab.router.ip(`link set dev lan1 address ${mac}`);
    for (const gateway of Object.values(lab.clusters[0].gateway)) {
      await until(async () => expect(await balancer.host.ip(`neighbour show ${gateway}`)).toContain(mac));
    }
    learnt = Date.now() / 1000;
    for (const { ask, backend } of connections) expect(await ask()).toBe(backend);
    for (const { failed } of await surveyBoth(40)) expect(failed).toBe(0);
  });
  expect(read(`gre && eth.dst == ${mac}`, 'frame.number').length).toBeGreaterThan(80);
  const stale = read(`gre && eth.dst != ${mac}`, 'frame.time_epoch');
  expect(stale.filter((time) => Number(time) > learnt + 2)).toEqual([]);
});

test('packets from one router leave by the route to another, which nobody has spoken to', async () => {
  const mac = '02:00:00:00:02:02';
  const [balancer] = lab.balancers;
  const [second] = await lab.network.addHosts('second');
  const gateways = ['10.200.1.2', 'fd00:1000:0:1::2'];
  await lab.network.apply({
    sysctls: [[second, { 'net.ipv4.ip_forward': 1, 'net.ipv6.conf.all.forwarding': 1 }]],
    links: [
      [
        { host: second, name: 'eth0', mtu: 1600, mac, addresses: [`${gateways[0]}/24`, `${gateways[1]}/64`] },
        { host: lab.router, name: 'second', mtu: 1600, bridge: 'lan1' },
      ],
      [
        { host: second, name: 'eth1', mtu: 1600, addresses: ['10.9.0.2/24', 'fd09::2/64'] },
        { host: lab.router, name: 'behind', mtu: 1600, addresses: ['10.9.0.1/24', 'fd09::1/64'] },
      ],
    ],
    ip: [[second, 'route add default via 10.9.0.1', 'route add default via fd09::1']],
  });
  expect(await balancer.host.ip('neighbour show')).not.toContain(mac);
  await balancer.host.ip(
    `route add 198.51.100.0/24 via ${gateways[0]}`,
    `route add 2001:db8:b::/64 via ${gateways[1]}`,
  );
  await until(async () =>
    expect((await balancer.host.ip('neighbour show')).split(mac).length).toBeGreaterThan(2),
  );

  const read = await captureSent(lab, balancer, async () => {
    for (const { failed } of await surveyBoth(40)) expect(failed).toBe(0);
  });
  expect(new Set(read('gre', 'eth.dst'))).toEqual(new Set([mac]));
});

test('a balancer stops with its counters, and a connection outlives the restart', async () => {
  const { ask, backend } = await openConnection(lab, EXAMPLE.vips[0]);
  const stopped = await lab.balancers[0].stop();
  expect(await lab.balancers[0].exited).toBe(0);
  expect(stopped?.msg).toBe('stopped');
  await lab.balancers[0].start();
  expect(await ask()).toBe(backend);
});

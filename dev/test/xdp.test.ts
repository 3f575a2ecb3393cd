// af_xdp on a veth. It needs real root: a user namespace may not load a BPF program.
import { expect, test } from 'vitest';
import { commandPath } from '../../platform/package-root.ts';
import { gue, ipip } from '../../platform/packets.ts';
import { decode, gre, icmp, tcp, udp } from '../../testing/public.ts';
import { url } from './lab-support.ts';
import { scratch, startRun } from './support/command.ts';
import { createPair, HOST, openWire, PEER, serveOn } from './support/ports.ts';
import { A, CLIENT, CLIENT6, configWith, range, segment, V, V6 } from './support/scenario.ts';

const OTHER_VIP = '203.0.113.20';
const web = { port: 80, protocol: 'tcp', pools: ['web'] };
const base = { port: { interface: 'eth0' }, nextHopMac: PEER.mac };

test('it takes our packets alone, from every queue, and follows a reload', async () => {
  const { host, peer } = await createPair({ both: { queues: 4 } });
  const plugins = [{ use: 'tunnels', options: { accept: ['198.18.0.0/16', '2001:db8:a::/48'] } }];
  // One VIP covers the host's own addresses, and one is a port of them.
  const vips = {
    subnet: { ...web, address: '192.0.2.0/24', port: 22 },
    own: { ...web, address: HOST[4], port: '8000-8100' },
    own6: { ...web, address: HOST[6], port: 8000 },
  };
  const { path, write } = scratch({ 'config.json': configWith([A], { ...base, plugins, vips }) });
  const wire = openWire(peer);
  const [run] = await Promise.all([startRun([path('config.json')], host), serveOn(host, 22, 'the host')]);
  // A VIP on the port's own subnet rightly gets a warning of its own.
  expect(run.log.filter(({ level, msg }) => level === 'warn' && !msg.startsWith('VIP "subnet"'))).toEqual([]);
  expect(await run.logged(/^forwarding$/)).toMatchObject({ driver: 'af_xdp' });
  expect(await peer.exec(['curl', '-sSf', '-m', '20', url(HOST[4], 22), url(HOST[6], 22)])).toBe(
    'the hostthe host',
  );

  wire.send([segment(1)], '02:00:00:00:00:99');
  wire.send([
    segment(2, 'S', { to: OTHER_VIP }),
    segment(3, 'S', { to: HOST[4], port: 8101 }),
    gre(segment(4), { from: '198.19.0.1', to: HOST[4] }),
    udp({ from: CLIENT, to: V }),
  ]);
  const ours = [
    ...range(200, 1000).map((port) => segment(port, 'S')),
    segment(10, 'S', { vlans: [7], ipOptions: [1, 1, 1, 1] }),
    tcp({ from: CLIENT6, to: V6, sourcePort: 11, vlans: [{ id: 5, type: '802.1ad' }, 6] }),
    segment(12, 'S', { to: '192.0.2.77', port: 22 }),
    segment(13, 'S', { to: HOST[4], port: 8100, ipOptions: [1, 1, 1, 1] }),
    tcp({ from: CLIENT6, to: HOST[6], sourcePort: 14, port: 8000, extensions: ['destination'] }),
    gre(segment(15), { from: '198.18.0.1', to: HOST[4] }),
    gre(segment(16), { from: '2001:db8:a::1', to: HOST[6], extensions: ['destination'] }),
  ];
  wire.send(ours);
  const ports = (await wire.tunnelled(ours.length)).map(({ inner }) => inner.sourcePort);
  expect(ports.sort((a, b) => a - b)).toEqual([...range(7, 10), ...range(200, 1000)]);
  expect((await host.exec(['ethtool', '-S', 'eth0'])).match(/xdp_redirect: [1-9]/g)).toHaveLength(4);

  // Of the reports of a narrow link, those about our tunnels are ours.
  const ends = { from: HOST[6], to: '2001:db8:b::1' };
  const [big, big6] = [
    segment(17, 'A', { length: 1400, df: true }),
    tcp({ from: CLIENT6, to: V6, length: 1400 }),
  ];
  const quotes = [udp({ ...ends, length: 1500 }), gre(big, ends), ipip(big6, ends), gue(big, ends)];
  wire.send(quotes.map((quote) => icmp({ from: PEER[6], to: HOST[6], type: 'too-big', mtu: 1400, quote })));
  const reported = () => wire.packets().flatMap((packet) => packet.icmp?.mtu || []);
  await expect.poll(() => reported().sort(), { timeout: 15_000 }).toEqual([1348, 1356, 1360]);

  write('config.json', configWith([A], { ...base, plugins, vips: { www: { ...web, address: OTHER_VIP } } }));
  run.child.kill('SIGHUP');
  await run.logged(/^reloaded$/);
  wire.send([segment(20), segment(21, 'S', { to: OTHER_VIP })]);
  expect((await wire.tunnelled(ours.length + 1)).at(-1).inner.destination).toBe(OTHER_VIP);

  const end = await run.stop();
  expect(end).toMatchObject({ buffersInUse: 0, counters: { received: ours.length + 5, passed: 0 } });
  expect(end.dropped).toEqual({ 'no-service': 1, 'tunnel-too-big': 3 });
});

test('a second shard falls back with the reason, and a crash leaves nothing behind', async () => {
  const { host, peer } = await createPair();
  const shards = {
    second: { vips: ['other'] },
    strict: { vips: ['other'], port: { interface: 'eth0', driver: 'af_xdp' } },
  };
  const vips = { other: { ...web, address: OTHER_VIP } };
  const { path } = scratch({ 'config.json': configWith([A], { ...base, cpus: [0, 0], vips, shards }) });
  const args = [path('config.json')];
  const wire = openWire(peer);
  const first = await startRun(args, host);
  await first.logged(/only 1 of 2 packet threads get a receive queue/);
  const [second, strict] = await Promise.all([
    startRun([...args, '--shard', 'second'], host),
    host.run([process.execPath, commandPath, 'run', ...args, '--shard', 'strict']),
  ]);
  await second.logged(/using af_packet on eth0.*has an XDP program already/);
  expect(strict).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/port.driver: cannot use af_xdp: eth0 has/),
  });
  const frames = [segment(1), segment(2, 'A', { to: OTHER_VIP })];
  wire.send(frames);
  expect((await wire.tunnelled(2)).map(({ inner }) => inner.packet)).toEqual(
    expect.arrayContaining(frames.map((frame) => decode(frame).packet)),
  );

  first.child.kill('SIGKILL');
  await expect.poll(() => host.ip('link show eth0'), { timeout: 30_000 }).not.toMatch(/xdp/);
  const again = await startRun(args, host);
  expect(await again.logged(/^forwarding$/)).toMatchObject({ driver: 'af_xdp' });
  wire.send([segment(3)]);
  await wire.tunnelled(3);
});

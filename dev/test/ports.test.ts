// What a real host's link brings: offloads, jumbo frames, tags, a lost carrier, and a port that DPDK owns.
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type Lab, startLab } from '../../lab/lab.ts';
import { commandPath } from '../../platform/package-root.ts';
import { gre, ip, udp } from '../../testing/public.ts';
import { captureSent, openConnection, until, url, writeConfig } from './lab-support.ts';
import { scratch, startRun } from './support/command.ts';
import { createPair, HOST, openWire, PEER, serveOn } from './support/ports.ts';
import { A, CLIENT, configWith, range, segment, V, V6 } from './support/scenario.ts';
import { expectUpload } from './support/transfer.ts';

describe.each(['af_xdp', 'af_packet'])('%s in the lab', (driver) => {
  let lab: Lab;
  beforeAll(async () => {
    const config = configWith(['198.51.100.1'], {
      source: [],
      port: { interface: 'eth0', driver },
      mtu: 9100,
    });
    lab = await startLab({ config: writeConfig(driver, config), mtu: { client: 9000 } });
    expect(await lab.balancers[0].waitForLog('forwarding')).toMatchObject({ driver });
  });
  afterAll(() => lab?.close());

  test('jumbo frames arrive whole, also from a sender that leaves its checksums unfinished', async () => {
    const [balancer] = lab.balancers;
    const offload = (host, ...links) =>
      host.exec(['sh', '-ec', links.map((link) => `ethtool -K ${link} tx on tso off`).join(';')]);
    await Promise.all([offload(lab.client, 'eth0'), offload(lab.router, 'lan1', balancer.host.name)]);
    const read = await captureSent(lab, balancer, () =>
      Promise.all([V, V6].map((vip) => expectUpload(lab, vip))),
    );
    const frames = read('gre', 'frame.len', 'tcp.checksum.status').map((line) =>
      line.split('\t').map(Number),
    );
    expect(Math.max(...frames.map(([length]) => length))).toBe(14 + 24 + 9000);
    expect(new Set(frames.map(([, status]) => status))).toEqual(new Set([1]));
  });

  test('a connection outlasts a lost carrier, and the interface set down and up', async () => {
    const [balancer] = lab.balancers;
    const connection = await openConnection(lab, V);
    for (const [host, link] of [
      [lab.router, balancer.host.name],
      [balancer.host, 'eth0'],
    ]) {
      const from = balancer.logs.length;
      await host.ip(`link set ${link} down`);
      await balancer.waitForLog('the link is down', from);
      await host.ip(`link set ${link} up`);
      await balancer.host.ip(`route replace default via ${lab.clusters[0].gateway[4]}`);
      await balancer.waitForLog('packets can flow again', from);
      expect(await connection.ask()).toBe(connection.backend);
    }
    expect(await balancer.stop()).toMatchObject({ buffersInUse: 0 });
  });
});

/** A host whose `eth0` is only a cable: a bridge joins it to the far ends of DPDK's `net_tap` devices. */
async function startOnDevice(wires, port) {
  const { host, peer } = await createPair({ own: { addresses: [], mac: '02:00:00:00:00:aa' } });
  const config = configWith([A], { source: [], port });
  const run = await startRun([scratch({ 'config.json': config }).path('config.json')], host);
  await host.ip(
    'link add cable type bridge mcast_snooping 0',
    ...wires.map((wire, index) => `link set ${wire} address 02:00:00:00:01:0${index} master cable`),
    'link set eth0 master cable',
    'link set cable arp off up',
  );
  return { host, peer, run };
}

const tap = { name: 'port0', addresses: [`${HOST[4]}/24`, `${HOST[6]}/64`], gateways: PEER[4] };
const device = (index) => `net_tap${index},iface=wire${index},mac=${HOST.mac}`;

// `net_tap` does not tell a bond that its link has changed, so no member is lost here.
test("a bond's TAP interface gives the kernel ARP, neighbour discovery, TCP and next hops", async () => {
  const vdev = [device(0), device(1), 'net_bonding0,mode=1,slave=net_tap0,slave=net_tap1'];
  const { host, peer, run } = await startOnDevice(['wire0', 'wire1'], { vdev, tap });
  const wire = openWire(peer);
  await serveOn(host, 22, 'the host');
  const urls = [url(HOST[4], 22), url(HOST[6], 22)];
  expect(await peer.exec(['curl', '-sSf', '-m', '30', ...urls])).toBe('the hostthe host');
  await until(() => {
    wire.send([segment(1)]);
    const expected = { source: HOST[4], destinationMac: PEER.mac, inner: { sourcePort: 1 } };
    expect(wire.packets().find(({ inner }) => inner)).toMatchObject(expected);
  });
  const end = await run.stop();
  expect(end).toMatchObject({ status: 0, buffersInUse: 0 });
  expect(end.counters.passed).toBeGreaterThan(10);
});

test("a TAP interface follows the port's carrier, is inside its VLAN, and cuts a flood to its rate", async () => {
  const { host, peer, run } = await startOnDevice(['wire0'], {
    vdev: device(0),
    vlan: [5, 6],
    tap: { ...tap, rate: 1 },
  });
  const wire = openWire(peer);
  // The peer has no VLAN interface that could answer ARP.
  await host.ip(`neighbour replace ${PEER[4]} lladdr ${PEER.mac} dev port0`);
  await host.ip('link set wire0 down');
  await run.logged(/the link is down/);
  expect(await host.ip('link show port0')).not.toMatch(/LOWER_UP/);
  await host.ip('link set wire0 up');
  await until(async () => expect(await host.ip('link show port0')).toMatch(/LOWER_UP/));

  const vlans = [{ id: 5, type: '802.1ad' }, 6];
  const [ownMac, peerMac] = [HOST, PEER].map(({ mac }) => mac.replaceAll(':', ''));
  const tags = '88a8000581000006';
  const arp = (operation) => `${tags}0806000108000604000${operation}`;
  const question = Buffer.from(
    `${ownMac}${peerMac}${arp(1)}${peerMac}c0000201${'00'.repeat(6)}c000020b`,
    'hex',
  );
  await until(() => {
    wire.send([segment(1, 'S', { vlans })]);
    expect(wire.packets().find(({ inner }) => inner).vlans).toMatchObject([vlans[0], { id: 6 }]);
  });
  wire.send([...range(300).map(() => udp({ from: CLIENT, to: '192.0.2.99', vlans })), question]);
  await until(() => {
    expect(wire.frames.map((frame) => frame.toString('hex')).join()).toContain(`${arp(2)}${ownMac}`);
  });
  const { counters, dropped } = await run.stop();
  expect(dropped['tap-rate']).toBeGreaterThan(200);
  expect(Object.values(dropped).reduce((a, b) => a + b, counters.sent + counters.passed)).toBe(
    counters.received,
  );
});

test('with af_packet, the kernel does not answer the tunnels that the balancer opens', async () => {
  const { host, peer } = await createPair();
  const plugins = [{ use: 'tunnels', options: { accept: [PEER[4], PEER[6]] } }];
  const port = { interface: 'eth0', driver: 'af_packet' };
  const config = configWith([A], { port, nextHopMac: PEER.mac, plugins });
  const wire = openWire(peer);
  await startRun([scratch({ 'config.json': config }).path('config.json')], host);
  // The kernel answers in order, so its word on an unknown protocol comes last.
  const ends = [4, 6].map((family) => ({ from: PEER[family], to: HOST[family] }));
  wire.send(ends.flatMap((each) => [gre(segment(1), each), ip({ ...each, protocol: 253, payload: 8 })]));
  await wire.tunnelled(2);
  await until(() => {
    const errors = wire.packets().filter(({ icmp }) => icmp?.type === 3 || icmp?.type === 4);
    expect(errors.map(({ family, payload }) => payload[family === 4 ? 9 : 6])).toEqual([253, 253]);
  });
});

test('a PCI address with no device gets one line that says what to do', async () => {
  const { maglev } = scratch({ 'maglev.config.json': configWith([A], { port: { pci: 'FFFE:FE:1F.7' } }) });
  expect(await maglev(['run'])).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(
      /^There is no PCI device at fffe:fe:1f.7. (Use one of|This machine has no PCI NIC).*\n$/,
    ),
  });
});

test('an argument that DPDK refuses is blamed on port.ealArgs, by the doctor and by run', async () => {
  const withArguments = (ealArgs) =>
    configWith([A], { port: { vdev: 'net_null0,no-rx=1', ealArgs }, nextHopMac: PEER.mac });
  const { maglev, path } = scratch({
    'bad.json': withArguments('--nonesuch'),
    // Newer DPDK refuses an argument that comes twice, so ours must yield.
    'good.json': withArguments(['--no-huge', '-m', 200, '--iova-mode', 'va', '--no-telemetry']),
  });
  for (const command of ['doctor', 'run']) {
    const { status, stdout, stderr } = await maglev([command, 'bad.json']);
    expect([status, stdout + stderr]).toEqual([1, expect.stringContaining('Check port.ealArgs')]);
    expect(stdout).not.toContain('Usage');
  }
  expect((await maglev(['doctor', 'good.json'])).stdout).toMatch(/^ok +port +DPDK starts/m);
  const run = await startRun([path('good.json')]);
  expect(await run.logged(/^forwarding$/)).toMatchObject({ hugePages: false });
});

test('with af_packet, merging on an interface below the port is named, by the doctor and by run', async () => {
  const { host } = await createPair({ own: { addresses: [] } });
  await host.ip('link add upper up type bridge', 'link set eth0 master upper');
  await host.exec(['sh', '-ec', 'ethtool -K upper gro off; ethtool -K eth0 gro on']);
  const config = configWith([A], { port: { interface: 'upper', driver: 'af_packet' }, nextHopMac: PEER.mac });
  const file = scratch({ 'config.json': config }).path('config.json');
  const { stdout } = await host.run([process.execPath, commandPath, 'doctor', file]);
  expect(stdout.match(/ethtool -K .*/g)).toEqual(['ethtool -K eth0 gro off']);
  const { log } = await startRun([file], host);
  expect(log.flatMap(({ msg }) => msg.match(/ethtool -K .*/g) ?? [])).toEqual(['ethtool -K eth0 gro off']);
});

test("memif's zero-copy mode starts in ordinary memory, on any DPDK", async () => {
  const { path, write } = scratch();
  const port = {
    vdev: `net_memif0,zero-copy=yes,socket-abstract=no,socket=${path('memif')}`,
    ealArgs: '--no-huge',
  };
  const server = { vdev: `net_memif0,role=server,socket-abstract=no,socket=${path('memif')}` };
  write('server.json', configWith([A], { port: server, nextHopMac: PEER.mac }));
  write('client.json', configWith([A], { port, nextHopMac: PEER.mac }));
  await startRun([path('server.json')]);
  const run = await startRun([path('client.json')]);
  expect(await run.logged(/^forwarding$/)).toMatchObject({ hugePages: false });
});

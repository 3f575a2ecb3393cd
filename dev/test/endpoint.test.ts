import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { afterAll, afterEach, beforeAll, expect, test, vi } from 'vitest';
import { createNetwork, exitStatus, type Host, type Network } from '../../lab/namespace.ts';
import { commandPath } from '../../platform/package-root.ts';
import { gre, gue, ipip, udp } from '../../platform/packets.ts';
import { type Remote, remote, UNPRIVILEGED } from './support/linux-remote.ts';

const OUTER = { 4: { from: '10.0.0.1', to: '10.0.0.2' }, 6: { from: 'fd00::1', to: 'fd00::2' } };
const INNER = { 4: { from: '10.0.0.1', to: '203.0.113.10' }, 6: { from: 'fd00::1', to: '2001:db8:f::10' } };
const VIPS = ['--vip', INNER[4].to, INNER[6].to];
const ENDPOINT = [process.execPath, commandPath, 'endpoint'];

let network: Network;
let client: Host;
let backend: Host;
let onClient: Remote;
let onBackend: Remote;
let running: { child: ChildProcess; stderr: string; closed: Promise<unknown> };

beforeAll(async () => {
  network = await createNetwork();
  [client, backend] = await network.addHosts('client', 'backend');
  await network.link(
    { host: client, name: 'eth0', addresses: ['10.0.0.1/24', 'fd00::1/64'], mtu: 1600 },
    { host: backend, name: 'eth0', addresses: ['10.0.0.2/24', 'fd00::2/64'], mtu: 1600 },
  );
  onClient = remote(client);
  onBackend = remote(backend);
  await onBackend((s) => {
    s.heard = [];
    const server = s.dgram.createSocket('udp6', (data) => s.heard.push(String(data)));
    return s.once(server.bind(53), 'listening');
  });
});
afterEach(() => stop('SIGKILL'));
afterAll(() => network.close());

async function start(...args) {
  await onBackend((s) => s.heard.splice(0));
  const child = backend.spawn([...ENDPOINT, ...args]);
  const started = { child, stderr: '', closed: once(child, 'close') };
  running = started;
  child.stderr.on('data', (text) => {
    started.stderr += text;
  });
  const [first] = await Promise.race([once(child.stdout, 'data'), started.closed]);
  expect(String(first), started.stderr).toBe('ready\n');
}

async function stop(signal) {
  running?.child.kill(signal);
  await running?.closed;
}

const query = (family, payload, more = {}) => udp({ ...INNER[family], port: 53, payload, ...more });

function send(...frames) {
  const packets = frames.map((frame) => frame.toString('hex', 14));
  return onClient((s, packets) => {
    for (const packet of packets.map((hex) => Buffer.from(hex, 'hex'))) {
      const to = s.addressFromBytes(packet[0] >> 4 === 4 ? packet.subarray(16, 20) : packet.subarray(24, 40));
      const IPPROTO_RAW = 255;
      const socket = new s.Socket(s.domainOf(to.family), s.SOCK_RAW, IPPROTO_RAW);
      socket.send(packet, s.socketAddress(to));
      socket.close();
    }
  }, packets);
}

function expectHeard(payloads) {
  const check = async () => expect(await onBackend((s) => s.heard.toSorted())).toEqual(payloads.toSorted());
  return vi.waitFor(check, 20_000);
}

test('ends every kind of tunnel in all four pairings of family', async () => {
  await start(...VIPS);
  const kinds = {
    gre,
    ipip,
    gue,
    'gre with all fields': (inner, outer) => gre(inner, { ...outer, checksum: true, key: 7, sequence: 9 }),
    'gue variant 1': (inner, outer) => udp({ ...outer, port: 6080, payload: inner.subarray(14) }),
  };
  const frames = new Map();
  for (const [kind, wrap] of Object.entries(kinds)) {
    for (const [inner, outer] of ['44', '46', '64', '66']) {
      const name = `${kind}, ${inner} in ${outer}`;
      frames.set(name, wrap(query(inner, name), OUTER[outer]));
    }
  }
  await send(...frames.values());
  await expectHeard([...frames.keys()]);
});

test('answers on a whole CIDR, even under a strict reverse-path filter', async () => {
  await backend.sysctl({ 'net.ipv4.conf.all.rp_filter': 1 });
  await start('--vip', '203.0.113.0/24,2001:db8:f::/48');
  await send(gre(query(4, 'four'), OUTER[4]), gre(query(6, 'six'), OUTER[4]));
  await expectHeard(['four', 'six']);
  await backend.sysctl({ 'net.ipv4.conf.all.rp_filter': 0 });
});

test('lets in only the chosen tunnels, from listed sources, to its VIPs, and counts the rest', async () => {
  await start(...VIPS, '--from', '10.0.0.1', 'fd00::/120', '--encap', 'GRE', 'gue', '--gue-port', '7000');
  for (const family of [4, 6]) {
    const outer = OUTER[family];
    await send(
      gre(query(4, 'stranger'), { ...outer, from: family === 4 ? '10.0.0.9' : 'fd00::1:1' }),
      gre(query(family, 'the host itself', { to: outer.to }), outer),
      gre(query(4, 'cut short').subarray(0, -1), outer),
      gre(gre(query(4, 'nested'), INNER[family]), outer),
      ipip(query(4, 'ipip is off'), outer),
      gue(query(4, 'old port'), outer),
      gue(query(4, 'gue'), { ...outer, port: 7000 }),
      gre(query(4, 'gre'), outer),
    );
  }
  await expectHeard(['gre', 'gre', 'gue', 'gue']);
  // The nested packets queue up behind the first ones, so these mark the end.
  await send(gre(query(4, 'last'), OUTER[4]), gre(query(4, 'last'), OUTER[6]));
  await expectHeard(['gre', 'gre', 'gue', 'gue', 'last', 'last']);
  await stop('SIGTERM');
  expect(await exitStatus(running.child)).toBe(0);
  expect(running.stderr).toContain('8 delivered, 2 unlisted-source, 2 nested, 2 malformed, 2 not-a-vip');
  expect(running.stderr.match(/Dropped a packet from/g)).toHaveLength(4);
});

test('drops a packet without ECN whose tunnel met congestion', async () => {
  await start(...VIPS);
  for (const wrap of [gre, gue]) {
    for (const family of [4, 6]) {
      const congested = { ...OUTER[family], trafficClass: 3 };
      await send(wrap(query(4, 'not-ect'), congested), wrap(query(4, 'ect', { trafficClass: 2 }), congested));
    }
  }
  await expectHeard(['ect', 'ect', 'ect', 'ect']);
});

test('carries a 100 MB upload', async () => {
  await start(...VIPS);
  await onBackend((s) => {
    const server = s.net.createServer({ allowHalfOpen: true }, (peer) => {
      peer.resume().on('end', () => peer.end(String(peer.bytesRead)));
    });
    return s.once(server.listen(80, '203.0.113.10'), 'listening');
  });
  await onClient((s) => {
    const { fd } = s.openTun('wrap0');
    const tunnel = new s.Socket(s.AF_INET, s.SOCK_RAW, 4);
    tunnel.connect(s.socketAddress(s.parseAddress('10.0.0.2')));
    const packet = Buffer.alloc(2048);
    s.system().watch(fd, false, false, () => {
      for (let size = s.system().read(fd, packet); size > 0; size = s.system().read(fd, packet)) {
        if (packet[0] >> 4 === 4) tunnel.send(packet.subarray(0, size));
      }
    });
  });
  await client.ip('link set wrap0 up', 'route add 203.0.113.10 dev wrap0 src 10.0.0.1');
  const received = await onClient(async (s) =>
    String(await s.once(s.net.connect(80, '203.0.113.10').end(Buffer.alloc(100e6)), 'data')),
  );
  expect(received).toBe('100000000');
});

test('leaves nothing behind when it is killed', async () => {
  await start('--vip', '203.0.113.0/24', '2001:db8:f::/48', '203.0.114.1', '2001:db8:e::1');
  const state = () =>
    backend.exec(['sh', '-c', 'ip address; ip -4 route show table all; ip -6 route show table all']);
  expect(await state()).toContain('local 203.0.113.0/24');
  await stop('SIGKILL');
  expect(await state()).not.toMatch(/maglev|203\.0\.|2001:db8/);
});

test.each([
  [[], /--vip/],
  [['--vip', 'www'], /"www" is not an IP address/],
  [['--vip', '0.0.0.0/0'], /Name the VIPs/],
  [[...VIPS, '--encap', 'vxlan'], /must be "gre", "ipip" or "gue"/],
  [[...VIPS, '--gue-port', '70000'], /from 1 to 65535/],
  [[...VIPS, '--gue-port', '53'], /UDP port 53 is taken/],
])('explains the arguments %j', async (args, message) => {
  const { status, stderr } = await backend.run([...ENDPOINT, ...args]);
  expect(status).toBe(1);
  expect(stderr).toMatch(message);
  expect(stderr).not.toContain('    at ');
});

test('says in one line which privileges it lacks', async () => {
  const { status, stderr } = await backend.run([...UNPRIVILEGED, ...ENDPOINT, ...VIPS]);
  expect(status).toBe(1);
  expect(stderr).toMatch(/^[^\n]*CAP_NET_ADMIN[^\n]*\n$/);
});

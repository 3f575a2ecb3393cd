import { createRig, decode, tcp, udp } from 'maglev-lb/testing';
import { describe, expect, test } from 'vitest';
import {
  A,
  CLIENT,
  CLIENT6,
  configWith,
  range,
  segment,
  startRig,
  V,
  V6,
} from '../../dev/test/support/scenario.ts';
import { definePlugin, Flag, parseAddress } from '../../runtime/api.ts';
import { tunnels } from './index.ts';

const A6 = '2001:db8:b::1';
const flows = [
  { from: CLIENT, to: V },
  { from: CLIENT6, to: V6 },
];

describe.each([A, A6])('to the backend %s', (backend) => {
  test.each(['gre', 'ipip', 'gue'])('%s carries each family intact', async (encap) => {
    const rig = await startRig(configWith([backend], { vip: { encap } }));
    const frames = flows.flatMap((flow) =>
      [0, 1, 2, 3, 1001].map((payload) => tcp({ ...flow, payload, trafficClass: 0xba })),
    );
    expect(rig.send(frames).map((frame) => decode(frame))).toMatchObject(
      frames.map((frame) => ({
        destination: backend,
        tunnel: encap,
        trafficClass: 0xba,
        payload: frame.subarray(14),
        checksumsValid: true,
      })),
    );
  });
});

test("GUE's source port follows the flow, and its destination port is an option", async () => {
  const rig = await startRig(configWith([A], { vip: { encap: 'gue' }, plugins: [tunnels({ guePort: 9 })] }));
  const send = (flags) =>
    rig.send(range(200, 1000).map((port) => segment(port, flags))).map((f) => decode(f));
  const ports = send('S').map(({ sourcePort }) => sourcePort);
  expect(send('A')).toMatchObject(ports.map((sourcePort) => ({ sourcePort, port: 9 })));
  expect(new Set(ports).size).toBeGreaterThan(190);
  expect(Math.min(...ports)).toBeGreaterThanOrEqual(49_152);
});

test('a GUE checksum that comes to zero is sent as 0xffff', async () => {
  const rig = await startRig(configWith([A6], { vip: { encap: 'gue' } }));
  const checksumFor = (word) => {
    const frame = tcp({ ...flows[0], payload: Buffer.alloc(2) });
    frame.writeUInt16BE(word, frame.length - 2);
    return rig.send(frame)[0].readUInt16BE(14 + 40 + 6);
  };
  expect(checksumFor(checksumFor(0))).toBe(0xffff);
});

test('GUE to a backend that is itself a UDP VIP does not go round', async () => {
  const rig = await startRig(configWith([V], { vip: { encap: 'gue', protocol: 'udp', port: 'all' } }));
  const once = rig.send(flows.map((flow) => udp({ ...flow, payload: 40 })));
  expect(once).toHaveLength(2);
  expect(rig.send(once)).toEqual([]);
  expect(rig.dropped()).toEqual({ 'tunnel-nested': 2 });
});

describe('l2', () => {
  test.each(flows)("sends a packet for $to to the backend's own MAC, one hop older", async (flow) => {
    const rig = await startRig(configWith([A], { vip: { encap: 'l2' }, nextHopMac: '02:00:00:00:00:99' }));
    const [frame] = rig.send(tcp({ ...flow, vlans: [7], padTo: 100 }));
    expect(decode(frame)).toMatchObject({
      sourceMac: '02:00:00:00:00:01',
      destinationMac: '02:00:00:00:00:02',
    });
    expect(frame.subarray(12)).toEqual(tcp({ ...flow, ttl: 63 }).subarray(12));
    expect(rig.send(tcp({ ...flow, ttl: 1 }))).toEqual([]);
    expect(rig.dropped()).toEqual({ 'ttl-expired': 1 });
  });

  test('keeps to the MTU with icmp off', async () => {
    const rig = await startRig(configWith([A], { vip: { encap: 'l2' }, disable: ['icmp'] }));
    expect(rig.send([1500, 1501].map((length) => tcp({ ...flows[0], length })))).toHaveLength(1);
    expect(rig.dropped()).toEqual({ 'too-big': 1 });
  });
});

test.each(['ipip', 'gue', 'l2'])('a packet for a balancer goes in GRE, not %s', async (encap) => {
  const peer = parseAddress('192.0.2.12');
  let id: number;
  const redirect = definePlugin({
    name: 'redirect',
    control: ({ hooks }) =>
      hooks.plan.tap('redirect', (plan) => {
        id = plan.backendId(peer);
      }),
    forward: ({ hooks }) =>
      hooks.select.tap('redirect', (batch) => {
        batch.select(0, id);
        batch.flag(0, Flag.redirected | Flag.toBalancer);
      }),
  });
  const rig = await startRig(configWith([A], { vip: { encap }, plugins: [redirect()] }));
  expect(decode(rig.send(segment(1))[0])).toMatchObject({
    destination: peer.text,
    tunnel: 'gre',
    recursion: 1,
  });
});

test('a reload changes the tunnel of an open flow, and VIPs keep theirs apart', async () => {
  const rig = await startRig(configWith([A]));
  const ways = () => rig.send(flows.map((flow) => tcp({ ...flow, flags: 'A' }))).map((f) => decode(f).tunnel);
  expect(ways()).toEqual(['gre', 'gre']);
  const config = configWith([A]);
  config.vips.www.encap = ' IPIP ';
  await rig.reload(config);
  expect(ways()).toEqual(['ipip', 'gre']);
});

test('encap needs the plugin, and a known value', async () => {
  await expect(createRig(configWith([A], { vip: { encap: 'gue' }, disable: ['tunnels'] }))).rejects.toThrow(
    /tunnels/,
  );
  await expect(createRig(configWith([A], { vip: { encap: 'vxlan' } }))).rejects.toThrow(
    /vips\.www\.encap.*ipip/,
  );
});

test.each([
  ['gre', A, 1304],
  ['gue', '2001:db8:b::1', 1332],
  ['l2', A, 1280],
])('an MTU too low for IPv6 in %s to %s gets a warning', async (encap, backend, mtu) => {
  const rig = await startRig(configWith([backend], { vip: { encap }, mtu }));
  expect(rig.log).toEqual([]);
  await rig.reload(configWith([backend], { vip: { encap }, mtu: mtu - 1 }));
  expect(rig.log).toContainEqual(expect.stringMatching(`clients of "www6" .* Raise it to ${mtu}`));
});

import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import {
  A,
  backendFor,
  CLIENT,
  CLIENT6,
  configWith,
  startRig,
  V,
  V6,
} from '../../dev/test/support/scenario.ts';
import { ipip } from '../../platform/packets.ts';
import { definePlugin, Flag, parsePrefix } from '../../runtime/api.ts';
import { decode, fragment, gre, ip, tcp } from '../../testing/public.ts';
import { tunnelSources, tunnels } from './index.ts';

const OWN = '192.0.2.11';
const from4 = { from: '192.0.2.1', to: OWN };
const from6 = { from: '2001:db8:1::1', to: '2001:db8::11' };
const stranger = { from: '192.0.2.16', to: OWN };
const flows = [
  { from: CLIENT, to: V },
  { from: CLIENT6, to: V6 },
];
const syn = tcp(flows[0]);
const accepting = (accept = ['192.0.2.0/28', '2001:db8:1::/64'], more = []) =>
  configWith([A], { plugins: [tunnels({ accept }), ...more] });

function changed(frame, at, value) {
  const copy = Buffer.from(frame);
  copy[at] = value;
  return copy;
}

describe.each(flows)('a packet to $to', (flow) => {
  test("comes out of a router's tunnel with one hop spent", async () => {
    const rig = await startRig(accepting());
    const inner = tcp({ ...flow, payload: 11 });
    const frames = [from4, from6, { ...from4, to: V }, { ...from6, to: V6 }].flatMap((ends) => [
      gre(inner, ends),
      gre(inner, { ...ends, checksum: true, key: 7, sequence: 9, vlans: [5], padTo: 200 }),
      ipip(inner, {
        ...ends,
        ...(ends.from === from4.from ? { ipOptions: [1] } : { extensions: ['destination'] }),
      }),
    ]);
    const payload = tcp({ ...flow, payload: 11, ttl: 63 }).subarray(14);
    expect(rig.send(frames).map((frame) => decode(frame))).toMatchObject(
      frames.map(() => ({ destination: A, recursion: 0, payload, checksumsValid: true })),
    );
    expect(rig.counters()['tunnels.opened']).toBe(frames.length);
  });

  test("comes out of a balancer's tunnel unchanged, with the marks as flags", async () => {
    const seen = [];
    const watch = definePlugin({
      name: 'watch',
      forward: ({ hooks }) => hooks.rx.tap('watch', (batch) => seen.push(batch.flags[0])),
    });
    const rig = await startRig(accepting(undefined, [watch()]));
    for (const recursion of [1, 2, 3]) {
      const [frame] = rig.send(gre(tcp(flow), { ...from4, recursion }));
      expect(decode(frame)).toMatchObject({ recursion: 0, payload: tcp(flow).subarray(14) });
    }
    expect(seen).toEqual([Flag.redirected, Flag.crossed, Flag.redirected | Flag.crossed]);
  });

  test.each([from4, from6])('takes ECN from a tunnel to $to as RFC 6040 says', async (ends) => {
    const rig = await startRig(accepting());
    const merged = (inner, outer) => {
      const packet = tcp({ ...flow, trafficClass: 0xb8 | inner });
      const [frame] = rig.send(gre(packet, { ...ends, trafficClass: 0x20 | outer }));
      if (!frame) return 'drop';
      expect(decode(frame).checksumsValid).toBe(true);
      return decode(frame).inner.trafficClass - 0xb8;
    };
    expect([0, 1, 2, 3].map((inner) => [0, 1, 2, 3].map((outer) => merged(inner, outer)))).toEqual([
      [0, 0, 0, 'drop'],
      [1, 1, 1, 3],
      [2, 1, 2, 3],
      [3, 3, 3, 3],
    ]);
    expect(rig.dropped()).toEqual({ 'tunnel-congestion': 1 });
  });
});

test('bad input is dropped under a reason that names it', async () => {
  const rig = await startRig(accepting());
  const big = tcp({ ...flows[0], length: 2000 });
  const cases = [
    ['tunnel-unlisted-source', gre(syn, stranger), ipip(syn, { ...stranger, to: V })],
    ['tunnel-nested', gre(gre(syn, from4), from4), ipip(gre(syn, { ...from4, to: V }), from6)],
    ['tunnel-fragmented', ...fragment(gre(big, from4), 1280), ...fragment(gre(big, from6), 1280)],
    ['tunnel-no-vip', gre(tcp({ from: CLIENT, to: OWN }), from4), ipip(tcp({ from: CLIENT, to: A }), from4)],
    ['tunnel-loop', gre(syn, { from: OWN, to: V }), gre(syn, { from: OWN, to: OWN })],
    ['ttl-expired', gre(tcp({ ...flows[0], ttl: 1 }), from4), gre(tcp({ ...flows[1], ttl: 0 }), from4)],
    ['no-service', gre(tcp({ ...flows[0], port: 81 }), from4)],
    // The inner length reaches into the outer frame's padding.
    ['truncated', changed(gre(syn, { ...from4, padTo: 200 }), 41, 41)],
    [
      'tunnel-bad-header',
      ip({ ...from4, protocol: 47, payload: 3 }),
      ip({ ...from4, protocol: 41, payload: syn.subarray(14) }),
      gre(syn, { ...from4, recursion: 4 }),
      changed(gre(syn, from4), 34, 0x40),
      changed(gre(syn, from4), 35, 1),
      changed(gre(syn, from4), 36, 0x65),
      changed(gre(syn, { ...from4, checksum: true }), 70, 0xaa),
    ],
  ];
  for (const [, ...frames] of cases) expect(rig.send(frames)).toEqual([]);
  expect(rig.dropped()).toEqual(Object.fromEntries(cases.map(([name, ...frames]) => [name, frames.length])));
});

test('a tunnel to some other host is left alone', async () => {
  const rig = await startRig(accepting());
  expect(rig.send(gre(syn, { ...from4, to: '192.0.2.99' }))).toEqual([]);
  expect(rig.dropped()).toEqual({ 'no-vip': 1 });
});

test('a reload changes who is accepted, and other plugins add to the list', async () => {
  const peers = definePlugin({
    name: 'peers',
    control(controller) {
      controller.hooks.plan.tap('peers', (plan) =>
        controller.find(tunnelSources).allow(plan, [parsePrefix('192.0.2.77')]),
      );
    },
  });
  const rig = await startRig(accepting([], [peers()]));
  const ways = () => ['192.0.2.1', '192.0.2.77'].map((from) => backendFor(rig, gre(syn, { from, to: OWN })));
  expect(ways()).toEqual([undefined, A]);
  await rig.reload(accepting(['192.0.2.1'], [peers()]));
  expect(ways()).toEqual([A, A]);
  await rig.reload(accepting([], [peers()]));
  expect(ways()).toEqual([undefined, A]);
});

test("two balancers that take each other for a backend use up the packet's TTL", async () => {
  const pair = [OWN, '192.0.2.12'];
  const rigs = await Promise.all(
    pair.map((source, i) =>
      startRig({ ...configWith([pair[1 - i]], { source }), plugins: [tunnels({ accept: pair })] }),
    ),
  );
  let hops = 0;
  for (let frames = [syn]; frames.length > 0 && hops < 300; hops++) frames = rigs[hops % 2].send(frames);
  expect(hops).toBe(65);
  expect(rigs[0].dropped()).toEqual({ 'ttl-expired': 1 });
});

test('a damaged tunnel is opened from its own bytes, or dropped by name', async () => {
  const rig = await startRig(accepting());
  const frames = flows.flatMap((flow) => [gre(tcp(flow), { ...from4, key: 1 }), ipip(tcp(flow), from6)]);
  const damage = fc.tuple(fc.constantFrom(...frames), fc.integer({ min: 14, max: 81 }), fc.nat(255));
  for (const [frame, at, value] of fc.sample(damage, { seed: 1, numRuns: 2000 })) {
    for (const sent of rig.send(changed(frame, at, value)))
      expect(sent.length).toBeLessThanOrEqual(frame.length + 24);
  }
  expect(rig.dropped()).not.toHaveProperty('plugin-error');
});

import { createRig, decode, fragment, gre, icmp, tcp } from 'maglev-lb/testing';
import { describe, expect, test } from 'vitest';
import {
  A,
  B,
  backendFor,
  backendsOf,
  CLIENT,
  CLIENT6,
  configWith,
  range,
  segment,
  startRig,
  V,
  V6,
} from '../../dev/test/support/scenario.ts';
import { definePlugin } from '../../runtime/api.ts';
import { steering } from '../steering/index.ts';
import { tunnels } from './index.ts';

const FALLBACKS = ['198.18.1.7', '198.18.2.7', '2001:db8:3::7'];
const [F] = FALLBACKS;
const failing = (backends, fallback = F, vip = {}) => configWith(backends, { vip: { fallback, ...vip } });
const syns = range(600, 1000).map((port) => segment(port, 'S'));

// From a second program, written from the README: if one fails, mend the code and leave the value.
test.each([
  [CLIENT, V, 0, '3313331211333213'],
  [CLIENT, V, 4_000_000_000, '3331333332132311'],
  [CLIENT6, V6, 0, '1133223111233213'],
  [CLIENT6, V6, 4_000_000_000, '2333323312331213'],
])(
  '%s to %s with seed %d has its pinned fallbacks, in any order of the list',
  async (from, to, hashSeed, expected) => {
    for (const list of [FALLBACKS, FALLBACKS.toReversed()]) {
      const rig = await startRig({ ...failing([], list), hashSeed });
      const sent = rig.send(range(16, 40_000).map((sourcePort) => tcp({ from, to, sourcePort })));
      expect(
        backendsOf(sent)
          .map((address) => FALLBACKS.indexOf(address) + 1)
          .join(''),
      ).toBe(expected);
    }
  },
);

test('flows spread over the fallbacks, and losing one moves only its own', async () => {
  const rig = await startRig({ ...failing([], FALLBACKS), disable: ['conntrack'] });
  const before = backendsOf(rig.send(syns));
  for (const address of FALLBACKS)
    expect(before.filter((each) => each === address).length).toBeGreaterThan(150);
  await rig.reload({ ...failing([], FALLBACKS.slice(1)), disable: ['conntrack'] });
  const after = backendsOf(rig.send(syns));
  expect(after.filter((_, i) => before[i] !== F)).toEqual(before.filter((address) => address !== F));
});

test("a VIP's hash key holds for its fallbacks", async () => {
  const rig = await startRig(failing([], FALLBACKS, { hash: 'client' }));
  expect(new Set(backendsOf(rig.send(syns))).size).toBe(1);
});

test("a packet's own destination is never its fallback", async () => {
  const rig = await startRig(failing([], [V, F]));
  expect(new Set(backendsOf(rig.send(syns)))).toEqual(new Set([F]));
});

test.each(['gre', 'ipip', 'gue', 'l2'])(
  'a %s connection stays on its fallback when the pool returns',
  async (encap) => {
    const rig = await startRig(failing([], F, { encap }));
    const crossing = { destination: F, tunnel: 'gre', recursion: 2 };
    expect(decode(rig.send(segment(1, 'S'))[0])).toMatchObject(crossing);
    await rig.reload(failing([A], F, { encap }));
    expect(decode(rig.send(segment(1))[0])).toMatchObject(crossing);
    expect(backendFor(rig, segment(2, 'S'))).toBe(encap === 'l2' ? V : A);
    await rig.reload(failing([A], [], { encap }));
    expect(backendFor(rig, segment(1))).toBe(encap === 'l2' ? V : A);
    expect(rig.counters()['tunnels.crossed']).toBe(2);
  },
);

test('a drained pool keeps its connections, and new ones fail over', async () => {
  const rig = await startRig(failing([A]));
  rig.send(segment(1, 'S'));
  await rig.reload(failing([{ address: A, weight: 0 }]));
  expect(backendsOf(rig.send([segment(1), segment(2, 'S')]))).toEqual([A, F]);
});

test('the plan says that the VIP has a fallback, which is not used before the first health checks', async () => {
  const planned = [];
  const checking = definePlugin({
    name: 'checking',
    control: ({ hooks }) =>
      hooks.plan.tap('checking', ({ vips }) => {
        planned.push(vips[0].fallback);
        Object.assign(vips[0], { members: [], pending: true });
      }),
  });
  const rig = await startRig({ ...failing([A]), plugins: [checking()] });
  expect(rig.send(segment(1))).toEqual([]);
  expect([planned, rig.dropped()]).toEqual([[true], { 'no-backend': 1 }]);
});

describe('between two clusters', () => {
  const service = { prefixGroup: 'edge', suffix: '0.0.0.7', port: 80, protocol: 'tcp', pools: ['web'] };
  const cluster = (source, backends, vip = {}) => ({
    source: [source, '2001:db8::11'],
    prefixGroups: { edge: { prefixes: ['198.18.0.0/16'], suffixBits: 8 } },
    pools: { web: { backends } },
    vips: { api: { ...service, fallback: FALLBACKS.slice(0, 2), ...vip } },
    plugins: [tunnels({ accept: '192.0.2.0/24' })],
  });
  const start = (backends, vip?) =>
    Promise.all([startRig(cluster('192.0.2.11', [])), startRig(cluster('192.0.2.21', backends, vip))]);
  const flow = { from: CLIENT, to: F };

  test('the second serves the packet as it was sent', async () => {
    const [first, second] = await start([B]);
    const [frame] = second.send(first.send(tcp(flow)));
    expect(decode(frame)).toMatchObject({ destination: B, recursion: 0, payload: tcp(flow).subarray(14) });
  });

  test('a packet never crosses twice, even if its flow is tracked on a fallback', async () => {
    const [first, second] = await start([]);
    expect(second.send(first.send(tcp(flow)))).toEqual([]);
    expect(second.send(tcp(flow))).toHaveLength(1);
    expect(second.send(first.send(tcp({ ...flow, flags: 'A' })))).toEqual([]);
    expect(second.dropped()).toEqual({ 'second-crossing': 2 });
  });

  test('a redirected packet crosses with that mark cleared', async () => {
    const [first] = await start([]);
    const [frame] = first.send(gre(tcp(flow), { from: '192.0.2.12', to: '192.0.2.11', recursion: 1 }));
    expect(decode(frame).recursion).toBe(2);
  });

  test("an ICMP error follows its flow to the second cluster's backend", async () => {
    const [first, second] = await start(range(20, 1).map((i) => `10.0.0.${i}`));
    const backend = backendFor(second, first.send(tcp(flow))[0]);
    const quote = tcp({ from: F, to: CLIENT, sourcePort: 80, port: 40_000 });
    const error = icmp({ from: '192.0.2.1', to: F, type: 'too-big', mtu: 1300, quote });
    expect(backendsOf(second.send(first.send(error)))).toEqual([backend]);
  });

  test('the second answers a packet that fitted only the first tunnel', async () => {
    const [first, second] = await start(['2001:db8:b::1']);
    const [answer] = second.send(first.send(tcp({ ...flow, df: true, length: 1476 })));
    expect(decode(answer)).toMatchObject({ source: F, destination: CLIENT, icmp: { mtu: 1456 } });
  });

  test.each([false, true])('the pieces of a packet meet under steering; fragments: %s', async (fragments) => {
    const config = cluster(
      '192.0.2.21',
      range(20, 1).map((i) => `10.0.0.${i}`),
      { fragments },
    );
    const first = await startRig(cluster('192.0.2.11', []));
    const second = await startRig({ ...config, cpus: [0, 1, 2, 3], plugins: [config.plugins, steering()] });
    for (const sourcePort of range(10, 1)) {
      const backend = backendFor(second, first.send(tcp({ ...flow, sourcePort }))[0]);
      const pieces = first.send(tcp({ ...flow, sourcePort, flags: 'A', length: 1500, id: sourcePort }));
      expect(backendsOf(second.send(pieces))).toEqual([backend, backend]);
    }
  });

  test('a packet that is split to cross reaches its backend, on a VIP that takes no fragments', async () => {
    const [first, second] = await start(
      range(20, 1).map((i) => `2001:db8:b::${i}`),
      { encap: 'gue' },
    );
    for (const sourcePort of range(10, 1)) {
      const backend = backendFor(second, first.send(tcp({ ...flow, sourcePort }))[0]);
      const packet = tcp({ ...flow, sourcePort, flags: 'A', length: 1500, id: sourcePort });
      const sent = second.send(first.send(packet)).map((frame) => decode(frame));
      const expected = fragment(packet, 1476).flatMap((piece) => fragment(piece, 1448));
      expect(sent.map(({ destination }) => destination)).toEqual([backend, backend, backend]);
      expect(new Set(sent.map(({ payload }) => payload))).toEqual(
        new Set(expected.map((each) => each.subarray(14))),
      );
    }
    const [, orphan] = first.send(tcp({ ...flow, length: 1500, id: 99 }));
    expect([...second.send(orphan), ...second.advance(2000)]).toEqual([]);
    expect(second.dropped()).toEqual({ 'fragment-orphan': 1 });
  });

  test.each([false, true])('pieces may swap places; another port takes fragments: %s', async (fragments) => {
    const config = cluster('192.0.2.21', [B]);
    config.vips.other = { ...service, port: 81, fragments };
    const [first, second] = await Promise.all([startRig(cluster('192.0.2.11', [])), startRig(config)]);
    const packet = tcp({ ...flow, length: 1500 });
    const [head, tail] = first.send(packet);
    expect(second.send(tail)).toEqual([]);
    await second.reload(config);
    expect(backendsOf(second.send(head))).toEqual([B, B]);
    // A client's own fragments are still refused.
    expect(second.send(fragment(packet, 1000))).toEqual([]);
  });
});

test.each([
  [[F, F], /fallback\[1\]: 198.18.1.7 is listed twice/],
  [[A], /fallback\[0\]: 10.0.0.1 is also a backend/],
  [[V], /this VIP's own address/],
  [range(65, 1).map((i) => `198.18.${i}.7`), /at most 64/],
  [['cluster-2'], /not an IP address/],
])('bad fallbacks are refused: %#', async (list, message) => {
  await expect(createRig(failing([A], list))).rejects.toThrow(message);
});

import { describe, expect, test } from 'vitest';
import {
  A,
  B,
  backendFor,
  backendsOf,
  C,
  CLIENT,
  CLIENT6,
  configWith,
  connectTo,
  D,
  range,
  segment,
  startRig,
  V,
  V6,
} from '../../dev/test/support/scenario.ts';
import { definePlugin, Flag, NONE, parseAddress } from '../../runtime/api.ts';
import { sctp, tcp, udp } from '../../testing/public.ts';
import { conntrack } from './index.ts';

const drained = (address) => ({ address, weight: 0 });
const X = '10.9.9.9';

describe('when the pool changes', () => {
  test.each([
    ['IPv4', { from: CLIENT, to: V }],
    ['IPv6', { from: CLIENT6, to: V6 }],
  ])('%s flows stay put, also those first seen mid-stream', async (_, addresses) => {
    const rig = await startRig(configWith([A, B]));
    const before = backendsOf(
      rig.send(range(400).map((port) => segment(port, port % 2 ? 'S' : 'A', addresses))),
    );
    await rig.reload(configWith([A, B, C, D]));
    expect(backendsOf(rig.send(range(400).map((port) => segment(port, 'A', addresses))))).toEqual(before);
    expect(backendsOf(rig.send(range(100, 400).map((port) => segment(port, 'S', addresses))))).toContain(D);
  });

  test('weight 0 keeps the open flow, and gets no new one', async () => {
    const rig = await startRig(configWith([A, B]));
    const port = connectTo(rig, A);
    await rig.reload(configWith([drained(A), B]));
    expect(backendFor(rig, segment(port))).toBe(A);
    expect(new Set(backendsOf(rig.send(range(200).map((other) => segment(other, 'S')))))).toEqual(
      new Set([B]),
    );
  });

  test('a new connection on the ports of a drained one goes, whole, to an active backend', async () => {
    const rig = await startRig(configWith([A, B]));
    const port = connectTo(rig, A);
    await rig.reload(configWith([drained(A), B]));
    expect(backendsOf(rig.send(['A', 'S', 'A', 'PA'].map((flags) => segment(port, flags))))).toEqual([
      A,
      B,
      B,
      B,
    ]);
    expect(backendFor(rig, segment(port, 'FA'))).toBe(B);
  });

  test('with every weight 0 the open flow goes on, and a SYN is a counted drop', async () => {
    const rig = await startRig(configWith([A, B]));
    const port = connectTo(rig, A);
    await rig.reload(configWith([drained(A), drained(B)]));
    expect(backendsOf(rig.send([segment(1, 'S'), segment(port, 'S'), segment(port)]))).toEqual([A]);
    expect(rig.dropped()).toEqual({ 'no-backend': 2 });
  });

  test("a removed backend's flow never reaches another VIP's backend, however ids are reused", async () => {
    const withOther = (backends, others) =>
      configWith(backends, {
        pools: { other: { backends: others } },
        vips: { other: { address: V, port: 81, pools: ['other'] } },
      });
    const rig = await startRig(withOther([A], [X]));
    rig.send(range(8).map((port) => segment(port)));
    for (const round of range(8)) {
      await rig.reload(
        withOther(
          [B],
          range(700).map((i) => `10.${100 + round}.${i >> 8}.${i & 255}`),
        ),
      );
      expect(backendFor(rig, segment(round))).toBe(B);
    }
  });

  test("a flow's backend that moves to another VIP loses the flow", async () => {
    const rig = await startRig(configWith([A]));
    rig.send(segment(1));
    await rig.reload(
      configWith([B], {
        pools: { other: { backends: [A] } },
        vips: { other: { address: V, port: 81, pools: ['other'] } },
      }),
    );
    expect(backendFor(rig, segment(1))).toBe(B);
  });

  test('flows on A and C never move while B leaves and returns 100 times', async () => {
    const rig = await startRig(configWith([A, B, C]));
    const all = range(300).map((port) => segment(port));
    const first = backendsOf(rig.send(all));
    const notOnB = (backends) => backends.filter((_, i) => first[i] !== B);
    for (const _ of range(100)) {
      for (const backends of [
        [A, C],
        [A, B, C],
      ]) {
        await rig.reload(configWith(backends, { vip: { tableSize: 1009 } }));
        expect(notOnB(backendsOf(rig.send(all)))).toEqual(notOnB(first));
      }
    }
  });

  test('a UDP flow moves when its backend goes, and stays moved', async () => {
    const config = (backends) => configWith(backends, { vip: { protocol: 'udp' } });
    const rig = await startRig(config([A, B]));
    const datagram = range(50)
      .map((sourcePort) => udp({ from: CLIENT, to: V, sourcePort }))
      .find((frame) => backendFor(rig, frame) === A);
    for (const backends of [[B], [A, B]]) {
      await rig.reload(config(backends));
      expect(backendFor(rig, datagram)).toBe(B);
    }
    expect(rig.counters()['conntrack.moved']).toBe(1);
  });

  test('a silent flow finds its backend again after a removal that was undone', async () => {
    const rig = await startRig(configWith([A]));
    rig.send(segment(1));
    await rig.reload(configWith([B]));
    await rig.reload(configWith([drained(A), B]));
    expect(backendFor(rig, segment(1))).toBe(A);
  });
});

/** Sends frames while A is the only backend, then drains A: from then on, A means tracked. */
async function trackedOnA(frames, options = {}) {
  const config = (backends) =>
    configWith(backends, {
      vip: { protocol: ['tcp', 'udp', 'sctp'], port: [80, 81] },
      vips: {
        net: { address: '203.0.113.0/24', port: 80, pools: ['web'] },
        net6: { address: '2001:db8::/32', port: 80, pools: ['web'] },
      },
      plugins: [conntrack(options)],
    });
  const rig = await startRig(config([A]));
  rig.send(frames);
  await rig.reload(config([drained(A), B]));
  return rig;
}

test.each([
  [{ from: CLIENT, to: V }, [{ from: '198.51.100.8' }, { to: '203.0.113.11' }]],
  [
    { from: CLIENT6, to: V6 },
    [
      ...['2002:db8:c::7', '2001:db8:d::7', '2001:db8:c:0:1::7', '2001:db8:c::8'].map((from) => ({ from })),
      ...['2001:db8:e::10', '2001:db8:f:0:1::10', '2001:db8:f::11'].map((to) => ({ to })),
    ],
  ],
])('every part of the key tells flows apart', async (addresses, changes) => {
  const flow = { ...addresses, sourcePort: 1, flags: 'A' };
  const rig = await trackedOnA([tcp(flow)], { capacity: 1 });
  const others = [
    ...[...changes, { sourcePort: 2 }, { port: 81 }].map((change) => tcp({ ...flow, ...change })),
    udp(flow),
    sctp(flow),
  ];
  expect(backendsOf(rig.send([...others, tcp(flow)]))).toEqual([...others.map(() => B), A]);
});

describe('a full table', () => {
  test.each([
    [1, {}],
    [5000, {}],
    [5000, { from: CLIENT6, to: V6 }],
  ])('holds its %d flows, and forwards the rest by the hash', async (capacity, addresses) => {
    const frames = range(capacity + 500).map((port) => segment(port, 'A', addresses));
    const rig = await trackedOnA(frames, { capacity });
    expect(rig.counters()).toMatchObject({
      sent: capacity + 500,
      'conntrack.flows': capacity,
      'conntrack.untracked': 500,
    });
    expect(backendsOf(rig.send(frames))).toEqual(frames.map((_, i) => (i < capacity ? A : B)));
  });

  test('keeps established flows through a SYN flood, and has room again after it', async () => {
    const open = range(100).map((port) => segment(port));
    const rig = await trackedOnA(open, { capacity: 1000 });
    for (const second of range(5)) {
      rig.send(range(2000).map((port) => segment(port, 'S', { from: `100.64.0.${second}` })));
      rig.advance(1000);
    }
    expect(rig.counters()['conntrack.flows']).toBe(1000);
    for (const _ of range(450)) rig.advance(100);
    expect(rig.counters()['conntrack.flows']).toBe(100);
    expect(new Set(backendsOf(rig.send(open)))).toEqual(new Set([A]));
  });
});

describe('expiry', () => {
  const flow = { from: CLIENT, to: V, sourcePort: 1 };
  test.each([
    ['a lone SYN', [segment(1, 'S')], 30],
    ['an open connection', [segment(1, 'S'), segment(1)], 3600],
    ['an open connection after a repeated SYN', [segment(1), segment(1, 'S')], 3600],
    ['a closed connection', [segment(1), segment(1, 'FA'), segment(1)], 60],
    ['a reset connection', [segment(1), segment(1, 'R')], 60],
    ['a connection that outlived a reset', [segment(1), segment(1, 'R'), segment(1)], 3600],
    ['a new connection on the ports of a closed one', [segment(1, 'FA'), segment(1, 'S'), segment(1)], 3600],
    ['UDP', [udp(flow)], 120],
    ['SCTP', [sctp(flow)], 3600],
  ])('%s', async (_, frames, seconds) => {
    const next = frames.length > 1 || seconds === 30 ? segment(1) : frames[0];
    for (const [silence, backend] of [
      [seconds, A],
      [seconds + 1, B],
    ]) {
      const rig = await trackedOnA(frames);
      rig.advance(1000 * silence);
      expect(backendFor(rig, next)).toBe(backend);
    }
  });

  test('each packet renews the flow, for months on end', async () => {
    const rig = await trackedOnA([segment(1)], { capacity: 10, timeouts: { tcp: '24h' } });
    for (const _ of range(120)) {
      rig.advance(23 * 3_600_000);
      expect(backendFor(rig, segment(1))).toBe(A);
    }
    rig.advance(40 * 86_400_000);
    expect(rig.counters()['conntrack.flows']).toBe(0);
  });
});

describe('with other plugins', () => {
  test('a selector gets tracking for free, also outside the pools of the VIP', async () => {
    let choosing = true;
    let id = NONE;
    const canary = definePlugin({
      name: 'canary',
      control(controller) {
        controller.hooks.plan.tap('canary', (plan) => {
          id = plan.backendId(parseAddress(X));
        });
      },
      forward({ hooks }) {
        hooks.select.tap('canary', (batch) => {
          for (let i = 0; choosing && i < batch.size; i++) batch.select(i, id);
        });
      },
    });
    const rig = await startRig(configWith([A], { plugins: [canary()] }));
    expect(backendFor(rig, segment(1, 'S'))).toBe(X);
    choosing = false;
    await rig.reload(configWith([A, B], { plugins: [canary()] }));
    expect(backendFor(rig, segment(1))).toBe(X);
    expect(backendFor(rig, segment(2))).not.toBe(X);
  });

  test("a stray packet gets its flow's backend from another thread, and makes no entry", async () => {
    const strayOnOne = definePlugin({
      name: 'stray',
      forward({ hooks, thread }) {
        hooks.rx.tap('stray', (batch) => {
          for (let i = 0; thread === 1 && i < batch.size; i++) batch.flag(i, Flag.stray);
        });
      },
    });
    const more = { cpus: [0, 1, 2], plugins: [strayOnOne()] };
    const rig = await startRig(configWith([A], more));
    rig.send(segment(1), 2);
    await rig.reload(configWith([drained(A), B], more));
    // The SYN cannot move the entry, so the rest of its connection will go to A.
    expect(backendsOf(rig.send([segment(1), segment(2), segment(1, 'S')], 1))).toEqual([A, B, A]);
    expect(rig.counters()['conntrack.flows']).toBe(1);
  });
});

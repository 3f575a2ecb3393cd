import fc from 'fast-check';
import { createRig, decode, gre, type Rig } from 'maglev-lb/testing';
import { describe, expect, test } from 'vitest';
import { RING_CAPACITY } from '../../platform/dpdk/exchange.ts';
import { definePlugin } from '../../runtime/api.ts';
import { steering } from '../steering/index.ts';
import { tunnels } from '../tunnels/index.ts';
import {
  BACKENDS,
  config,
  datagram,
  destinations,
  FAMILIES,
  type Family,
  range,
  useRigs,
} from './fixtures.ts';
import { fragments } from './index.ts';

const start = useRigs();
const PEERS = { 4: ['192.0.2.11', '192.0.2.12'], 6: ['2001:db8::11', '2001:db8::12'] };
const client = (family: Family, n: number) => (family === 4 ? `192.0.2.${100 + n}` : `2001:db8:c::${n + 1}`);

const watcher = definePlugin({
  name: 'watcher',
  forward(pipeline) {
    const seen = pipeline.counter('seen');
    pipeline.hooks.rx.tap('watcher', (batch) => seen.add(batch.size));
  },
});

/** Carries frames between balancers. Gives those that leave for elsewhere, with the balancers they passed. */
function deliver(
  rigs: Map<string, Rig>,
  to: string,
  frame: Buffer,
  hops = 1,
): { frame: Buffer; hops: number }[] {
  if (hops > 4) throw new Error('a packet loops');
  return (rigs.get(to) as Rig).send(frame).flatMap((sent) => {
    const { destination } = decode(sent);
    return rigs.has(destination) ? deliver(rigs, destination, sent, hops + 1) : [{ frame: sent, hops }];
  });
}

describe.each(FAMILIES)('IPv%i', (family) => {
  test.each(FAMILIES)('order 3, 2, 1 over two IPv%i balancers reaches one backend', async (outer) => {
    const peers = PEERS[outer];
    const rigs = new Map<string, Rig>();
    for (const [n, own] of peers.entries()) {
      const listed = fragments({ peers: n === 0 ? peers : peers.toReversed() });
      const plugins = n === 0 ? [listed] : [listed, steering()];
      rigs.set(own, await start(config({ source: own, cpus: [0, 0, 0], plugins })));
    }
    const redirections = () => [...rigs.values()].map((rig) => rig.counters()['fragments.redirected']);
    for (const n of range(24)) {
      const { pieces, whole } = datagram(family, { from: client(family, n) });
      const before = redirections();
      const left = pieces.toReversed().flatMap((piece, k) => deliver(rigs, peers[k % 2], piece));
      const [backend] = destinations(deliver(rigs, peers[0], whole).map(({ frame }) => frame));
      const ends = left.map(({ frame }) => decode(frame));
      expect(ends).toMatchObject(Array(3).fill({ destination: backend, recursion: 0 }));
      // Either the first balancer redirects its two fragments, or the second its one.
      expect([
        [2, 0],
        [0, 1],
      ]).toContainEqual(redirections().map((count, k) => count - before[k]));
    }
    for (const count of redirections()) expect(count).toBeGreaterThan(4);
  });

  test('balancers that each pick the other redirect once only', async () => {
    const [a, b] = PEERS[4];
    const rigs = new Map([
      [a, await start(config({ source: a, plugins: [fragments({ peers: b })] }))],
      [b, await start(config({ source: b, plugins: [fragments({ peers: a })] }))],
    ]);
    const { pieces } = datagram(family);
    expect(decode(rigs.get(a)?.send(pieces[0])[0] as Buffer)).toMatchObject({ destination: b, recursion: 1 });
    expect(pieces.flatMap((piece) => deliver(rigs, a, piece)).map(({ hops }) => hops)).toEqual([2, 2, 2]);
    expect(rigs.get(a)?.log).toEqual([expect.stringContaining(`peers lacks ${a}`)]);
  });

  test('a redirection from a stranger is dropped, until a reload lists it', async () => {
    const [own, other] = PEERS[4];
    const listing = (peers: string[]) => config({ source: own, plugins: [fragments({ peers })] });
    const rig = await start(listing([own]));
    const frames = datagram(family).pieces.map((piece) => gre(piece, { from: other, to: own, recursion: 1 }));
    expect(rig.send(frames)).toEqual([]);
    expect(Object.keys(rig.dropped())).toEqual(['tunnel-unlisted-source']);
    await rig.reload(listing([own, other]));
    expect(BACKENDS).toEqual(expect.arrayContaining(destinations(rig.send(frames))));
    expect(rig.counters()).toMatchObject({ sent: 3, 'fragments.redirected': 0 });
  });

  test('a datagram crosses to another cluster whole, and is redirected once in each', async () => {
    const [near, far] = [PEERS[4], ['192.0.2.21', '192.0.2.22']];
    const rigs = new Map<string, Rig>();
    const dead = { all: { backends: [{ address: BACKENDS[0], weight: 0 }] } };
    for (const source of near) {
      const plugins = [fragments({ peers: near })];
      rigs.set(source, await start(config({ source, plugins, pools: dead }, { fallback: [far[0]] })));
    }
    for (const source of far) {
      const plugins = [fragments({ peers: far }), tunnels({ accept: near })];
      rigs.set(source, await start(config({ source, plugins })));
    }
    for (const n of range(16)) {
      const { pieces, whole } = datagram(family, { from: client(family, n) });
      const left = [...pieces.toReversed(), whole].flatMap((piece, k) => deliver(rigs, near[k % 2], piece));
      const reached = destinations(left.map(({ frame }) => frame));
      expect(reached).toEqual(Array(4).fill(reached[3]));
    }
    expect(rigs.get(far[0])?.counters()['fragments.redirected']).toBeGreaterThan(0);
  });

  test.each([false, true])('fragments meet from any queue or tunnel; steering: %s', async (steered) => {
    const plugins = [watcher(), tunnels({ accept: '192.0.2.1' }), ...(steered ? [steering()] : [])];
    const rig = await start(config({ cpus: [0, 0, 0, 0], plugins }));
    for (const n of range(40)) {
      const { pieces, whole } = datagram(family, { from: client(family, n) });
      const frames = [pieces[2], gre(pieces[1], { from: '192.0.2.1', to: '192.0.2.254' }), pieces[0], whole];
      const reached = destinations(frames.flatMap((frame, k) => rig.send(frame, steered ? 0 : (n + k) % 4)));
      expect(reached).toEqual(Array(4).fill(reached[3]));
    }
    expect(rig.counters()['watcher.seen']).toBe(160);
    const busy = range(4).map((thread) => rig.counters(thread)['fragments.completed'] > 0);
    expect(busy).toEqual([!steered, true, true, true]);
  });

  test('a fragment never spills to another thread', async () => {
    const rig = await start(config({ cpus: [0, 0, 0], plugins: [steering()] }));
    rig.pause(1);
    rig.pause(2);
    rig.send(Array(RING_CAPACITY + 7).fill(datagram(family).pieces[0]));
    expect(rig.dropped()).toEqual({ 'fragment-ring-full': 7 });
  });
});

test('any shuffle of many datagrams, cut into any batches, reaches the right backends', async () => {
  const rig = await start(config({ cpus: [0, 0, 0] }));
  const all = range(30).map((n) => {
    const family = FAMILIES[n % 2];
    return datagram(family, {
      from: client(family, n % 5),
      sourcePort: 2000 + n,
      id: n,
      payload: 1500 + 200 * n,
    });
  });
  const expected = all.map(({ whole }) => destinations(rig.send(whole))[0]);
  const frames = all.flatMap(({ pieces }) => pieces);
  const shuffles = fc.shuffledSubarray(frames, { minLength: frames.length });
  const property = fc.property(shuffles, fc.integer({ min: 1, max: 64 }), (shuffled, size) => {
    const batches = range(Math.ceil(frames.length / size)).map((n) =>
      shuffled.slice(n * size, (n + 1) * size),
    );
    const sent = batches.flatMap((batch, n) => rig.send(batch, n % 3)).map((frame) => decode(frame));
    expect(sent).toHaveLength(frames.length);
    expect(sent.map(({ destination }) => destination)).toEqual(
      sent.map(({ inner }) => expected[inner?.fragment?.id as number]),
    );
  });
  fc.assert(property, { seed: 1, numRuns: 30 });
  rig.advance(10);
  expect(rig.counters()['fragments.datagrams']).toBe(0);
});

test('fragments with damaged headers are each sent or dropped by name', async () => {
  const rig = await start(config({ cpus: [0, 0], plugins: [fragments({ capacity: 4, maxHeld: 6 })] }));
  const frames = FAMILIES.flatMap((family) => datagram(family).pieces);
  const damage = fc.tuple(fc.constantFrom(...frames), fc.integer({ min: 14, max: 70 }), fc.nat(255));
  for (const batch of fc.sample(fc.array(damage, { maxLength: 64, size: 'max' }), {
    seed: 1,
    numRuns: 200,
  })) {
    rig.send(batch.map(([frame, at, value]) => Buffer.from(frame).fill(value, at, at + 1)));
    rig.advance(100);
    expect(rig.counters().held).toBeLessThanOrEqual(12);
  }
  expect(rig.dropped()).not.toHaveProperty('plugin-error');
  expect(rig.log.join()).not.toContain('threw');
});

describe('the config', () => {
  test.each([
    [{ disable: ['fragments'] }, /vips\.dns4\.fragments: .*"fragments"/],
    [{ disable: ['vip-match'] }, /vips\.dns4\.fragments: needs the plugin "vip-match"/],
    [
      { disable: ['tunnels'], plugins: [fragments({ peers: PEERS[4] })] },
      /peers: needs the plugin "tunnels"/,
    ],
    [{ plugins: [fragments({ peers: ['192.0.2.0/24'] })] }, /peers\[0\]: .*not an IP address/],
    [{ plugins: [fragments({ peers: range(257).map((n) => `2001:db8::${n}`) })] }, /at most 256 peers/],
    [{ plugins: [fragments({ timeout: '0s' })] }, /timeout: use 10ms to 60s/],
    [{ plugins: [fragments({ maxHeld: 4096 })] }, /maxHeld: .*1 to 2048/],
  ])('is refused with a reason: %#', async (changes, message) => {
    await expect(createRig(config(changes))).rejects.toThrow(message);
  });

  test('cannot resize the table by a reload', async () => {
    const rig = await start();
    const reload = rig.reload(config({ plugins: [fragments({ capacity: 9 })] }));
    await expect(reload).rejects.toThrow(/capacity: changing this needs a restart/);
  });
});

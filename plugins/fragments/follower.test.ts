import { describe, expect, test } from 'vitest';
import { definePlugin } from '../../runtime/api.ts';
import { decode, fragment, icmp, ip, tcp, udp } from '../../testing/public.ts';
import {
  BACKENDS,
  CLIENT,
  config,
  datagram,
  destinations,
  FAMILIES,
  range,
  useRigs,
  VIP,
} from './fixtures.ts';
import { fragments } from './index.ts';

const start = useRigs();
const ORDERS = ['012', '021', '102', '120', '201', '210'];

describe.each(FAMILIES)('IPv%i', (family) => {
  const ends = { from: CLIENT[family], to: VIP[family] };
  // A tiny datagram in two pieces is the quickest to build.
  const small = udp({ ...ends, port: 53, payload: 24 });
  const orphans = (count: number) =>
    range(count).map((n) => fragment(small, family === 4 ? 36 : 64, { id: 1000 + n })[1]);

  test.each(ORDERS)('fragments in order %s reach the backend of a whole packet, unchanged', async (order) => {
    const rig = await start();
    for (const n of range(20)) {
      const { pieces, whole } = datagram(family, { sourcePort: 2000 + n });
      const frames = [...order].map((index) => pieces[Number(index)]);
      const sent = n % 2 === 0 ? rig.send(frames) : frames.flatMap((frame) => rig.send(frame));
      expect(destinations(sent)).toEqual(Array(3).fill(destinations(rig.send(whole))[0]));
      const carried = sent.map((frame) => decode(frame).inner?.packet.toString('hex'));
      expect(carried.sort()).toEqual(pieces.map((piece) => decode(piece).packet.toString('hex')).sort());
    }
    rig.advance(10);
    expect(rig.counters()).toMatchObject({ 'fragments.completed': 20, 'fragments.datagrams': 0, held: 0 });
  });

  test('fragments that come in order leave in order, among whole packets', async () => {
    const rig = await start();
    const { pieces, whole } = datagram(family);
    const frames = [whole, pieces[0], pieces[1], whole, pieces[2], whole];
    const carried = rig.send(frames).map((frame) => decode(frame).inner?.packet);
    expect(carried).toEqual(frames.map((frame) => decode(frame).packet));
  });

  test('a datagram gets the tracked backend, and makes no flow entry', async () => {
    const rig = await start();
    const { pieces, whole } = datagram(family);
    rig.send(pieces);
    expect(rig.counters()['conntrack.created']).toBe(0);
    const [tracked] = destinations(rig.send(whole));
    const backends = BACKENDS.map((address) => ({ address, weight: address === tracked ? 0 : 1 }));
    await rig.reload(config({ pools: { all: { backends } } }));
    expect(destinations(rig.send(pieces.toReversed()))).toEqual(Array(3).fill(tracked));
  });

  test('datagrams that reuse an id in one batch each follow their own first, also after a loss', async () => {
    const rig = await start();
    const all = range(20).map((n) => datagram(family, { sourcePort: 2000 + n }));
    const kept = (n: number) => (n % 3 === 0 ? 2 : 3);
    const sent = rig.send(all.flatMap(({ pieces }, n) => pieces.slice(0, kept(n))));
    const expected = destinations(rig.send(all.map(({ whole }) => whole)));
    expect(destinations(sent)).toEqual(expected.flatMap((backend, n) => Array(kept(n)).fill(backend)));
  });

  test('a duplicate does not stand in for the fragment that is missing', async () => {
    const rig = await start();
    const [a, b, c, d] = datagram(family, { payload: 4500 }).pieces;
    const sent = destinations([a, b, b, d, c].flatMap((frame) => rig.send(frame)));
    expect(sent).toEqual(Array(5).fill(sent[0]));
  });

  test('overlapping fragments go to one backend, unless they would rewrite the first headers', async () => {
    const rig = await start(config({}, { protocol: 'tcp' }));
    const segment = tcp({ ...ends, port: 53, payload: 200 });
    const header = family === 4 ? 20 : 48;
    const [first] = fragment(segment, header + 64);
    const [, , overlapping] = fragment(segment, header + 24);
    const [tooShort, overFlags] = fragment(segment, header + 8);
    const sent = destinations(rig.send([tooShort, overFlags, first, overlapping, overFlags]));
    expect(sent).toEqual([sent[0], sent[0]]);
    expect(rig.dropped()).toEqual({ 'short-first-fragment': 1, 'fragment-overlap': 2 });
  });

  test('an orphan is dropped when its time is up, and a first fragment is forgotten', async () => {
    const rig = await start(config({ plugins: [fragments({ timeout: '500ms' })] }));
    rig.send([datagram(family).pieces[0], ...orphans(1)]);
    rig.advance(490);
    expect(rig.counters()).toMatchObject({ 'fragments.datagrams': 2, 'fragments.waiting': 1, held: 1 });
    rig.advance(10);
    expect(rig.counters()).toMatchObject({ 'fragments.datagrams': 0, held: 0 });
    expect(rig.dropped()).toEqual({ 'fragment-orphan': 1 });
  });

  test('under a flood of orphans, held buffers stay under the cap and datagrams still flow', async () => {
    const rig = await start();
    const flood = orphans(3600);
    for (const n of range(12)) {
      const { pieces, whole } = datagram(family, { id: n });
      expect(rig.send([pieces[2], ...flood.slice(300 * n, 300 * n + 300), pieces[1], whole])).toHaveLength(1);
      expect(rig.counters().held).toBeLessThanOrEqual(2048);
      expect(rig.send(pieces[0])).toHaveLength(3);
    }
    rig.advance(2000);
    expect(rig.dropped()).toEqual({ 'fragment-evicted': 3600 - 2046, 'fragment-orphan': 2046 });
  });

  test('a flood of copies of one orphan is bounded too', async () => {
    const rig = await start(config({ plugins: [fragments({ maxHeld: 10 })] }));
    rig.send(Array(1005).fill(orphans(1)[0]));
    expect(rig.counters().held).toBe(5);
    expect(rig.send(datagram(family).pieces.toReversed())).toHaveLength(3);
  });

  test('a flood of first fragments displaces the oldest, and orphans displace none', async () => {
    const rig = await start(config({ plugins: [fragments({ capacity: 8, maxHeld: 4 })] }));
    const all = range(20).map((id) => datagram(family, { id }).pieces);
    expect(rig.send([...all.map(([first]) => first), ...orphans(50)])).toHaveLength(20);
    expect(rig.send(all.slice(12).flatMap((pieces) => pieces.slice(1)))).toHaveLength(16);
    expect(rig.counters()).toMatchObject({ 'fragments.displaced': 12, 'fragments.completed': 8 });
  });

  test('more held fragments than a batch takes all follow their first', async () => {
    const rig = await start();
    const all = range(40).map((id) => datagram(family, { id, payload: 60_000 }).pieces);
    rig.send(all.flatMap((pieces) => pieces.slice(1)));
    const sent = [...rig.send(all.map(([first]) => first)), ...range(6).flatMap(() => rig.advance(10))];
    expect(sent).toHaveLength(all.flat().length);
    expect(new Set(destinations(sent)).size).toBe(1);
    expect(rig.counters()['fragments.completed']).toBe(40);
  });

  test('a port that takes no fragments gets none, though another port of the address does', async () => {
    const rig = await start();
    const [a, b, c] = datagram(family, { port: 123 }).pieces;
    expect([b, a, c].flatMap((frame) => rig.send(frame))).toEqual([]);
    expect(rig.send(datagram(family, { port: 9 }).pieces)).toEqual([]);
    expect(rig.dropped()).toEqual({ fragment: 2, 'fragment-refused': 4 });
  });

  test('fragments are dropped unless a VIP asks for them', async () => {
    const rig = await start(config({}, { fragments: false }));
    expect(rig.send(datagram(family).pieces)).toEqual([]);
    expect(rig.dropped()).toEqual({ fragment: 3 });
  });

  test('fragments of other protocols reach no backend', async () => {
    const rig = await start();
    const others = [icmp({ ...ends, payload: 3000 }), ip({ ...ends, protocol: 99, payload: 3000 })];
    expect(rig.send(others.flatMap((frame, id) => fragment(frame, 1280, { id })))).toEqual([]);
    expect(rig.counters().held).toBe(0);
  });

  test('fragments to the host are left to its kernel, and nothing is held', async () => {
    const rig = await start();
    rig.send(datagram(family, { to: family === 4 ? '192.0.2.254' : '2001:db8::fe' }).pieces.toReversed());
    expect(rig.dropped()).toEqual({ 'no-vip': 3 });
  });

  test('the rest of a datagram is dropped with a first that has no backend', async () => {
    const rig = await start(config({ pools: { all: { backends: [{ address: BACKENDS[0], weight: 0 }] } } }));
    const [a, b, c] = datagram(family).pieces;
    rig.send([b, a, c]);
    expect(rig.dropped()).toEqual({ 'no-backend': 1, 'fragment-refused': 2 });
  });

  test("a user's plugin decides for the whole datagram by its first fragment", async () => {
    const rules = definePlugin({
      name: 'rules',
      forward(pipeline) {
        const denied = pipeline.dropReason('denied');
        pipeline.hooks.select.tap('rules', (batch) => {
          for (let i = 0; i < batch.size; i++) {
            if (batch.sourcePort[i] === 666) batch.drop(i, denied);
            else if (batch.vip[i] >= 0) batch.select(i, 0);
          }
        });
      },
    });
    const rig = await start(config({ plugins: [rules()] }));
    const [chosen] = destinations(rig.send(datagram(family).whole));
    const [good, bad] = [1, 666].map((sourcePort) => datagram(family, { sourcePort }).pieces);
    const sent = rig.send([...good.slice(0, 2), ...bad, ...good.toReversed()]);
    expect(destinations(sent)).toEqual(Array(5).fill(chosen));
    expect(rig.dropped()).toEqual({ denied: 1, 'fragment-refused': 2 });
  });

  test("later fragments never reach a backend that has taken over the first one's id", async () => {
    const only = (backends: string[]) => config({ pools: { all: { backends } } });
    const rig = await start(only([BACKENDS[0]]));
    const [a, b, c] = datagram(family).pieces;
    rig.send(a);
    await rig.reload(only(BACKENDS.toReversed()));
    expect(destinations(rig.send(b))).toEqual([BACKENDS[0]]);
    for (const n of range(5)) await rig.reload(only([`198.51.100.${100 + n}`]));
    expect(rig.send(c)).toEqual([]);
    expect(rig.dropped()).toEqual({ 'fragment-refused': 1 });
  });

  test('later fragments are dropped once their VIP has gone', async () => {
    const vip = (port: number) =>
      ({ address: VIP[family], port, protocol: 'udp', pools: ['all'], fragments: true }) as const;
    const rig = await start(config({ vips: { old: vip(53) } }));
    const [a, b] = datagram(family).pieces;
    rig.send(a);
    await rig.reload(config({ vips: { other: vip(54) } }));
    expect(rig.send(b)).toEqual([]);
    expect(rig.dropped()).toEqual({ 'fragment-refused': 1 });
  });

  test.each(['ipip', 'gue'])("every fragment takes the VIP's tunnel: %s", async (encap) => {
    const rig = await start(config({}, { encap }));
    const sent = rig.send(datagram(family).pieces.toReversed());
    expect(sent.map((frame) => decode(frame).tunnel)).toEqual(Array(3).fill(encap));
  });
});

test('IPv4 datagrams of two protocols may share an id', async () => {
  const rig = await start(config({}, { protocol: ['tcp', 'udp'] }));
  const segment = fragment(tcp({ from: CLIENT[4], to: VIP[4], port: 53, payload: 3000 }), 1280, { id: 1 });
  expect(rig.send([segment[1], datagram(4).pieces[0]])).toHaveLength(1);
  expect(rig.send(segment[0])).toHaveLength(2);
});

test('IPv6 fragments meet though they name different next headers', async () => {
  const rig = await start(config({ cpus: [0, 0, 0, 0] }));
  for (const n of range(12)) {
    const from = `2001:db8:c::${n + 1}`;
    const { pieces, whole } = datagram(6, { from, extensions: ['hop-by-hop', 'destination'] });
    expect(pieces.map((piece) => decode(piece).protocol)).toEqual([17, 60, 60]);
    // The next header of the last one's fragment header, after Ethernet, IPv6 and hop-by-hop.
    pieces[2][14 + 40 + 8] = 59;
    const sent = rig.send(pieces.toReversed());
    expect(destinations(sent)).toEqual(Array(3).fill(destinations(rig.send(whole))[0]));
  }
  expect(rig.counters()['fragments.completed']).toBe(12);
});

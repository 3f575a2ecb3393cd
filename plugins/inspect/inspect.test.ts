import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { createRig, decode, fragment, tcp, udp } from 'maglev-lb/testing';
import { describe, expect, test } from 'vitest';
import { definePlugin } from '../../runtime/api.ts';
import { scratchFolder } from '../../testing/scratch.ts';
import { tsharkFields } from '../../testing/tshark.ts';
import { adminRoutes } from '../admin/index.ts';
import { steering } from '../steering/index.ts';
import { createExplainer } from './commands/explain-offline.ts';
import { fiveTupleSchema } from './flow.ts';
import { allocateRing, RecordRing, RecordWord, wordsFor } from './record.ts';

const [CLIENT, VIP, VIP6] = ['192.0.2.100', '203.0.113.10', '2001:db8:f::10'];
const BACKENDS = ['198.51.100.1', '198.51.100.2', { address: '198.51.100.3', name: 'third' }];
const folder = scratchFolder();

const picky = definePlugin({
  name: 'picky',
  forward({ hooks, dropReason }) {
    const unlucky = dropReason('unlucky', 'From port 13');
    hooks.select.tap('lucky-ports', (batch) => {
      for (let i = 0; i < batch.size; i++) if (batch.sourcePort[i] === 13) batch.drop(i, unlucky);
    });
  },
});

/** A balancer in memory. In place of the HTTP server, `call` runs a route's handler. */
async function start(more = {}) {
  const routes = new Map();
  const down = new Set();
  let control;
  const admin = definePlugin({
    name: 'admin',
    control(controller) {
      control = controller;
      controller.provide(adminRoutes, { add: (route) => routes.set(route.path, route) });
      controller.hooks.plan.tap('down', ({ vips }) => {
        for (const vip of vips) vip.members = vip.members.filter(({ address }) => !down.has(address.text));
      });
    },
  });
  const rig = await createRig({
    pools: { web: { backends: BACKENDS }, none: { backends: [] } },
    vips: {
      www: { address: VIP, port: 80, protocol: 'tcp', pools: ['web'] },
      www6: { address: VIP6, port: '80-90', protocol: 'tcp', pools: ['web'], hash: 'client', tableSize: 307 },
      dns: { address: VIP, port: 53, protocol: 'udp', pools: ['web'], fragments: true },
      empty: { address: VIP, port: 82, protocol: 'tcp', pools: ['none'] },
      far: { address: VIP, port: 83, protocol: 'tcp', pools: ['none'], fallback: '198.18.0.1' },
    },
    ...more,
    plugins: [admin(), ...(more.plugins ?? [])],
  });
  await control.hooks.start.promise();
  const call = (path, query, rest = {}) =>
    routes
      .get(path)
      .handle({ query: (schema) => schema.parse(query), signal: new AbortController().signal, ...rest });
  const takeDown = (address) => {
    down.add(address);
    control.rebuild();
    return rig.settled();
  };
  return { rig, call, takeDown };
}

describe('explain', () => {
  test('the running balancer, the pipeline in memory and the wire agree', async () => {
    const explainer = createExplainer();
    const { rig, call } = await start({ plugins: [explainer.plugin] });
    const flows = [
      ...Array.from({ length: 20 }, (_, n) => ({ from: CLIENT, sourcePort: 1000 + n, to: VIP, port: 80 })),
      ...Array.from({ length: 20 }, (_, n) => ({ from: `2001:db8:c::${n}`, to: VIP6, port: 85 })),
      ...[81, 82, 83].map((port) => ({ from: CLIENT, to: VIP, port })),
      { from: CLIENT, to: '203.0.113.99', port: 80 },
    ];
    const outcomes = new Set();
    for (const flow of flows) {
      const live = call('/api/explain', flow);
      const [frame] = rig.send(tcp(flow));
      const offline = explainer.explain(fiveTupleSchema.parse(flow));
      expect({ ...live, notes: [], steps: [], down: [] }).toEqual({
        ...offline,
        notes: [],
        steps: [],
        down: [],
      });
      expect(live.backend?.address).toBe(frame && decode(frame).destination);
      if (live.outcome === 'forwarded') expect(live.hash.backend).toEqual(live.backend);
      outcomes.add(live.drop?.reason ?? live.outcome);
    }
    expect([...outcomes]).toEqual(['forwarded', 'no-service', 'no-backend', 'crossed', 'no-vip']);
  });

  test("a user's plugin counts in memory, and a running balancer says that it was not asked", async () => {
    const explainer = createExplainer();
    const { rig, call } = await start({ cpus: [0, 0], plugins: [steering(), picky(), explainer.plugin] });
    const flow = { from: CLIENT, sourcePort: 13, to: VIP, port: 80 };
    rig.send(tcp(flow));
    expect(explainer.explain(fiveTupleSchema.parse(flow)).summary).toBe(
      'dropped as unlucky by lucky-ports (picky) in select',
    );
    expect(call('/api/explain', flow).notes[0]).toMatch(/not asked.*: picky\./);
  });

  test('it follows health, and shows the tracked flow only with the token', async () => {
    const { rig, call, takeDown } = await start();
    const flow = { from: CLIENT, to: VIP, port: 80 };
    const first = call('/api/explain', flow, { authorized: true });
    expect(first.tracked).toBeNull();
    await takeDown(first.backend.address);
    const moved = decode(rig.send(tcp(flow))[0]).destination;
    const open = call('/api/explain', flow);
    expect(open).toMatchObject({ tracked: undefined, down: [first.backend], backend: { address: moved } });
    expect(open.summary).toMatch(/chosen by the hash$/);
    expect(call('/api/explain', flow, { authorized: true })).toMatchObject({
      tracked: { backend: { address: moved }, state: 'opening' },
      summary: expect.stringMatching(/chosen by its tracked flow$/),
    });
    expect(rig.counters()).toMatchObject({ received: 1, emitted: 0 });
  });
});

describe('capture', () => {
  async function capture(call, query, send) {
    const output = new PassThrough();
    const running = call('/api/capture', query, { stream: () => output });
    const bytes = buffer(output);
    send();
    await running;
    output.end();
    const path = join(folder, 'capture.pcapng');
    writeFileSync(path, await bytes);
    return { bytes: await bytes, path };
  }
  const web = (sourcePort, port = 80) => tcp({ from: CLIENT, to: VIP, sourcePort, port, payload: 'odd' });

  test('frames are as they were received, each with its verdict', async () => {
    const { rig, call } = await start({ cpus: [0, 0], plugins: [steering(), picky()] });
    const pieces = fragment(udp({ from: CLIENT, to: VIP, port: 53, length: 600, id: 7 }), 400);
    const orphan = fragment(udp({ from: CLIENT, to: VIP, port: 53, length: 600, id: 8 }), 400)[1];
    const frames = [web(1), web(1), web(13), web(2, 81), pieces[1], pieces[0], orphan];
    const { bytes, path } = await capture(call, { count: frames.length }, () => {
      for (const frame of frames) rig.send(frame);
      rig.advance(3000);
    });
    for (const frame of frames) expect(bytes.includes(frame)).toBe(true);
    const rows = tsharkFields(path, ['frame.comment', 'frame.time_epoch']);
    expect(Math.abs(Number(rows[0][1]) - Date.now() / 1000)).toBeLessThan(120);
    expect(rows.map(([comment]) => comment.replace(/backend .*, chosen/, 'backend B, chosen'))).toEqual([
      'VIP www: forwarded to backend B, chosen by the hash (thread 1)',
      'VIP www: forwarded to backend B, chosen by its tracked flow (thread 1)',
      'VIP www: dropped as unlucky by lucky-ports (picky) in select (thread 1)',
      'dropped as no-service by admit (core) in classify (thread 1)',
      'VIP dns: forwarded to backend B, chosen by the hash (thread 1)',
      'VIP dns: held, then forwarded to backend B, chosen by its first fragment (thread 1)',
      'held, then dropped as fragment-orphan by fragments in tick (thread 1)',
    ]);
    rig.stop();
  });

  test.each([
    [{ vip: 'www' }, [0, 1]],
    [{ drop: 'any' }, [1, 2]],
    [{ drop: 'No-Service' }, [2]],
    [{ vip: 'www', drop: 'any' }, [1]],
  ])('%o keeps only what matches', async (filter, kept) => {
    const { rig, call } = await start({ plugins: [picky()] });
    const frames = [web(1), web(13), web(2, 81)];
    const { bytes } = await capture(call, { ...filter, duration: '50ms' }, () => rig.send(frames));
    expect([0, 1, 2].filter((n) => bytes.includes(frames[n]))).toEqual(kept);
  });

  test('a reader that has stopped loses frames, which are counted, and every packet is forwarded', async () => {
    const { rig, call } = await start();
    const output = new PassThrough();
    const running = call('/api/capture', { count: 1e6, duration: '300ms' }, { stream: () => output });
    await expect(call('/api/capture', {})).rejects.toThrow('another capture is running');
    const frames = Array(300).fill(tcp({ from: CLIENT, to: VIP, length: 1400 }));
    for (let round = 0; round < 20; round++) {
      expect(rig.send(frames)).toHaveLength(300);
      rig.advance(1);
    }
    await running;
    const text = (await buffer(output.end())).toString('latin1');
    const [captured, lost, skipped] = /(\d+) captured, (\d+) lost .*, (\d+) not/
      .exec(text)
      .slice(1)
      .map(Number);
    expect(rig.counters()['inspect.capture-lost']).toBeGreaterThan(0);
    expect(skipped).toBe(20 * (300 - 256));
    expect(captured + lost + skipped).toBe(6000);
  });

  test.each([
    [{ vip: 'wwww' }, 'no VIP named "wwww"'],
    [{ drop: 'nope' }, /no drop reason is named "nope".*no-backend/],
    [{ drop: 'tx-full' }, 'cannot see tx-full'],
  ])('%o is refused', async (query, message) => {
    await expect((await start()).call('/api/capture', query)).rejects.toThrow(message);
  });
});

test('a ring keeps records whole across its end, and across the wrap of its counts', () => {
  const memory = allocateRing(64);
  memory.fill(2 ** 31 - 100, 0, 32);
  const ring = new RecordRing(memory);
  for (let kept = 0; kept < 100; kept++) {
    const record = Int32Array.from({ length: wordsFor(kept) }, (_, w) =>
      w === RecordWord.kept ? kept : w + kept,
    );
    expect(ring.push(record, 0)).toBe(true);
    expect(ring.shift()).toEqual(record);
  }
  expect(ring.shift()).toBeUndefined();
});

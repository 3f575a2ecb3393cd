import { createRig, decode, udp } from 'maglev-lb/testing';
import { describe, expect, test } from 'vitest';
import {
  A,
  B,
  backendFor,
  CLIENT,
  configWith,
  range,
  segment,
  startRig,
  V,
} from '../../dev/test/support/scenario.ts';
import { RING_CAPACITY } from '../../platform/dpdk/exchange.ts';
import { conntrack } from '../../plugins/catalogue.ts';
import { defineKey, definePlugin, Flag, NONE, Stage, z } from '../../runtime/api.ts';

const rigWith = (forward, more = {}) =>
  startRig(configWith([A], { plugins: [definePlugin({ name: 'mine', forward })()], ...more }));
const portsOf = (frames) => frames.map((frame) => decode(frame).inner.sourcePort);

test('a hook fires once a batch, by stage, and a tap sees only live packets, with their columns', async () => {
  const seen = [];
  const rig = await rigWith((pipeline) => {
    const odd = pipeline.dropReason('odd');
    const doubled = pipeline.column();
    for (const hook of ['tx', 'encap', 'select', 'classify']) {
      pipeline.hooks[hook].tap('watch', (batch) => seen.push([hook, ...doubled.subarray(0, batch.size)]));
    }
    pipeline.hooks.rx.tap({ name: 'late', stage: 1 }, (batch) =>
      seen.push(['rx', ...batch.sourcePort.subarray(0, batch.size)]),
    );
    pipeline.hooks.rx.tap('early', (batch) => {
      for (let i = 0; i < batch.size; i++) {
        doubled[i] += 2 * batch.sourcePort[i];
        if (batch.sourcePort[i] % 2 === 1) for (const _ of range(2)) batch.drop(i, odd);
      }
    });
  });
  for (const _ of range(2)) {
    expect(portsOf(rig.send(range(5, 1).map((port) => segment(port))))).toEqual([2, 4]);
    expect(seen.splice(0)).toEqual([
      ['rx', 2, 4],
      ...['classify', 'select', 'encap', 'tx'].map((hook) => [hook, 4, 8]),
    ]);
  }
  expect(rig.dropped()).toEqual({ odd: 6 });
});

describe('holding', () => {
  /** Holds every packet until one from port 0 comes. */
  function holdUntilZero({ hooks }, hook = 'classify') {
    const tickets = [];
    hooks[hook].tap('hold', (batch) => {
      for (let i = 0, { size } = batch; i < size; i++) {
        if (batch.sourcePort[i] === 0)
          while (tickets.length > 0 && batch.resume(tickets[0]) !== NONE) tickets.shift();
        else tickets.push(...[batch.hold(i)].filter((ticket) => ticket !== NONE));
      }
    });
  }

  test('a held packet goes on from where it was', async () => {
    const rig = await rigWith((pipeline) => holdUntilZero(pipeline));
    expect(rig.send([segment(1), segment(2)])).toEqual([]);
    expect(rig.counters().held).toBe(2);
    expect(portsOf(rig.send(segment(0)))).toEqual([0, 1, 2]);
  });

  test.each(['classify', 'encap'])(
    'one held in %s never goes by the ids of a VIP and backend that have gone',
    async (hook) => {
      const plugins = [
        definePlugin({ name: 'mine', forward: (pipeline) => holdUntilZero(pipeline, hook) })(),
      ];
      // So many come and go that ids are used again.
      const crowd = (round) => ({
        plugins,
        pools: { web: { backends: range(1100).map((i) => `10.${round}.${i >> 8}.${i & 255}`) } },
        vips: Object.fromEntries(
          range(1100).map((i) => [
            `${round}-${i}`,
            { address: V, port: 100 + i, pools: ['web'], tableSize: 13 },
          ]),
        ),
      });
      const rig = await startRig(configWith([A], { plugins }));
      rig.send(segment(1));
      for (const round of range(3, 1)) await rig.reload(crowd(round));
      expect(portsOf(rig.send(segment(0, 'A', { port: 100 })))).toEqual([0]);
      expect(rig.dropped()).toEqual({ 'no-backend': 1 });
    },
  );

  test('it is bounded, and what is held at the end is a named drop', async () => {
    const rig = await rigWith((pipeline) => holdUntilZero(pipeline));
    expect(portsOf(rig.send(range(4097, 1).map((port) => segment(port))))).toEqual([4097]);
    expect(rig.send(segment(0))).toHaveLength(2048);
    rig.stop();
    expect(rig.dropped()).toEqual({ 'still-held': 4096 - 2047 });
  });
});

test('an emitted packet leaves by the route, and tx taps see it', async () => {
  const reply = udp({ from: V, to: CLIENT, payload: 'hello' });
  const atTx = [];
  const rig = await rigWith(
    (pipeline) => {
      pipeline.hooks.tx.tap('watch', (batch) => atTx.push(batch.size));
      pipeline.hooks.classify.tap('reply', (batch) => {
        const i = batch.emit(reply.length);
        batch.bytes.set(reply, batch.offset[i]);
        if (pipeline.parse(i)) pipeline.route(i);
      });
    },
    { nextHopMac: '02:00:00:00:00:99' },
  );
  const sent = rig.send(segment(1)).map((frame) => decode(frame));
  expect(sent.map(({ destination }) => destination)).toEqual([A, CLIENT]);
  expect(sent[1]).toMatchObject({ destinationMac: '02:00:00:00:00:99', packet: decode(reply).packet });
  expect([atTx, rig.counters().emitted]).toEqual([[2], 1]);
});

test('a packet that is handed over starts again on the other thread, until its ring is full', async () => {
  const rig = await rigWith(
    ({ hooks, thread }) => {
      hooks.rx.tap({ name: 'move', stage: Stage.steer }, (batch) => {
        for (let i = 0; i < batch.size; i++)
          if (!(batch.flags[i] & Flag.handedOver)) batch.handOver(i, 1 - thread);
      });
    },
    { cpus: [0, 1] },
  );
  expect(portsOf(rig.send(segment(1)))).toEqual([1]);
  expect([0, 1].map((thread) => rig.counters(thread)['conntrack.flows'])).toEqual([0, 1]);
  rig.pause(1);
  expect(portsOf(rig.send(range(RING_CAPACITY + 1).map((port) => segment(port))))).toEqual([RING_CAPACITY]);
  rig.resume(1);
  expect(portsOf(rig.advance(0))).toEqual(range(RING_CAPACITY));
});

test('a tap that throws costs its batch, is logged once, and forwarding goes on', async () => {
  const rig = await rigWith(({ hooks }) => {
    hooks.select.tap('fragile', (batch) => {
      if (batch.sourcePort[0] === 13) throw new Error('unlucky');
    });
  });
  for (const _ of range(2)) expect(rig.send([segment(13), segment(14)])).toEqual([]);
  expect(backendFor(rig, segment(14))).toBe(A);
  expect(rig.dropped()).toEqual({ 'plugin-error': 4 });
  expect(rig.log).toEqual(['plugin "mine" threw in its select tap: unlucky']);
});

test("a plugin's halves share a generation's data, messages and counters", async () => {
  const names = defineKey('names');
  const heard = [];
  let controller;
  const both = definePlugin({
    name: 'both',
    options: z.object({ greeting: z.string() }),
    reloadable: true,
    control(given) {
      controller = given;
      controller.hooks.build.tap('both', (build) =>
        build.set(names, [controller.optionsIn(build.config).greeting, build.vips[0].members.length]),
      );
      controller.onMessage((message, thread) => heard.push([thread, message]));
      return 'from control';
    },
    forward(pipeline, _, shared) {
      const pokes = pipeline.counter('pokes');
      pipeline.hooks.generation.tap('both', (generation) =>
        pipeline.send([shared, ...generation.get(names)]),
      );
      pipeline.onMessage((amount) => pokes.add(amount));
    },
  });
  const rig = await startRig(configWith([A], { cpus: [0, 1], plugins: [both({ greeting: 'hi' })] }));
  await rig.reload(configWith([A, B], { cpus: [0, 1], plugins: [both({ greeting: 'ho' })] }));
  expect(heard).toEqual(
    [
      ['hi', 1],
      ['ho', 2],
    ].flatMap((data) => [0, 1].map((thread) => [thread, ['from control', ...data]])),
  );
  controller.send(5);
  expect(rig.counters()['both.pokes']).toBe(10);
});

test('traffic is counted by VIP and by backend', async () => {
  let read;
  const reader = definePlugin({
    name: 'reader',
    control(controller) {
      controller.hooks.commit.tap('reader', ({ vips }) => {
        read = () => vips.map(({ id }) => controller.traffic('vip', id));
      });
    },
  });
  const rig = await startRig(configWith([A], { cpus: [0, 1], plugins: [reader()] }));
  for (const thread of [0, 1])
    rig.send([segment(1, 'A', { length: 100 }), segment(2, 'A', { port: 81 })], thread);
  expect(read()).toEqual([
    { packets: 2, bytes: 200 },
    { packets: 0, bytes: 0 },
  ]);
});

test.each([
  [({ hooks }) => hooks.rx.tap('x', async () => {}), 'its rx tap is async'],
  [({ hooks }) => hooks.rx.tapPromise('x', () => {}), 'its rx tap is async'],
  [({ hooks }) => hooks.clasify.tap('x', () => {}), 'there is no hook named "clasify"'],
  [({ hooks }) => hooks.select.tap('maglev', () => {}), 'the select hook has a tap named "maglev" already'],
  [({ hooks }) => hooks.select.tap({ name: 'x', before: 'maglev' }, () => {}), 'its select tap has "before"'],
  [(pipeline) => pipeline.dropReason('two words'), '"two words" cannot name a counter'],
  [async () => {}, 'forward() is async'],
])('a mistake is an error at start that names the plugin', async (forward, message) => {
  const plugins = [definePlugin({ name: 'mine', forward })()];
  await expect(createRig(configWith([A], { plugins }))).rejects.toThrow(`plugin "mine": ${message}`);
});

describe('a reload that is refused leaves the old config serving', () => {
  const picky = definePlugin({
    name: 'picky',
    control({ hooks }) {
      hooks.build.tap({ name: 'picky', stage: 1 }, async ({ config }) => {
        if (config.hashSeed === 13) throw new Error('unlucky');
      });
    },
  });
  const other = definePlugin({ name: 'other' });
  test.each([
    [{ vip: { tableSize: 49 } }, 'is not prime'],
    [{ vips: { twin: { address: V, port: 80, pools: [] } } }, 'cannot be told from'],
    [{ cpus: [0, 1] }, 'cpus: changing this needs a restart'],
    [
      { plugins: [picky(), conntrack({ capacity: 5 })] },
      'changing the options of the plugin "conntrack" needs a restart',
    ],
    [{ plugins: [picky(), other()] }, 'adding the plugin "other" needs a restart'],
    [{ plugins: [] }, 'removing the plugin "picky" needs a restart'],
    [
      { plugins: [definePlugin({ name: 'picky', forward() {} })()] },
      'new code for the plugin "picky" needs a restart',
    ],
    [{ hashSeed: 13 }, 'plugin "picky": unlucky'],
  ])('%#', async (change, message) => {
    const rig = await startRig(configWith([A], { plugins: [picky()] }));
    await expect(rig.reload(configWith([B], { plugins: [picky()], ...change }))).rejects.toThrow(message);
    await rig.settled();
    expect(backendFor(rig, segment(1))).toBe(A);
    await rig.reload(configWith([B], { plugins: [picky()] }));
    expect(backendFor(rig, segment(2))).toBe(B);
  });
});

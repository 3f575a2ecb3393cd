// What `plan` taps add, and what happens when a generation fails.
import { describe, expect, test, vi } from 'vitest';
import {
  A,
  B,
  backendsOf,
  C,
  configWith,
  range,
  segment,
  startRig,
} from '../../dev/test/support/scenario.ts';
import { defineKey, definePlugin, parseAddress } from '../api.ts';

const member = (address, more = {}) => ({
  name: address,
  address: parseAddress(address),
  weight: 1,
  pools: [],
  pluginKeys: {},
  ...more,
});
const spread = (rig, first = 1) => backendsOf(rig.send(range(300, first).map((port) => segment(port, 'S'))));

async function start(definition, config = configWith([B])) {
  const seen = { controller: undefined };
  const mine = definePlugin({
    name: 'mine',
    ...definition,
    control(controller) {
      seen.controller = controller;
      definition.control?.(controller);
    },
  });
  const rig = await startRig({ ...config, plugins: [mine()] });
  return { rig, mine, ...seen, www: () => seen.controller.generation.vips[0] };
}

function planning(change) {
  return { control: ({ hooks }) => hooks.plan.tap('mine', ({ vips }) => change(vips[0])) };
}

const adding = (...added) => planning((vip) => Object.assign(vip, { members: [...vip.members, ...added] }));

describe('a backend that a plugin adds', () => {
  test.each([
    ['once', [member(A)], undefined],
    ['twice', [member(A), member(A)], /"mine": 10.0.0.1 is listed twice/],
    ['by its address alone', [{ address: A }], undefined],
    ['beside a weight of NaN', [member(A), member(C, { weight: Number.NaN })], /10.0.0.3 is left out.*NaN/],
    ['beside a weight of -1', [member(A), member(C, { weight: -1 })], /10.0.0.3 is left out.*-1/],
    ['beside a name that is taken', [member(A), member(C, { name: B })], /10.0.0.3 is left out.*named/],
    ['beside a multicast address', [member(A), member('224.0.0.1')], /left out.*multicast/],
    ['beside nothing', [member(A), undefined], /a backend is left out/],
  ])('%s gets the flows that it would from the config', async (_, added, warning) => {
    const { rig, controller, www } = await start(adding(...added));
    await controller.rebuild();
    expect(spread(rig)).toEqual(spread(await startRig(configWith([A, B]))));
    expect(www().backends.map(({ name, pools }) => [name, pools])).toEqual([
      [A, ['web']],
      [B, ['web']],
    ]);
    expect(rig.log).toEqual(warning ? [expect.stringMatching(warning)] : []);
  });

  test("by pushing leaves the config's list as it was", async () => {
    const { controller, www } = await start(planning((vip) => vip.members.push(member(A))));
    await controller.rebuild();
    expect([www().members.length, www().config.members.length]).toEqual([2, 1]);
  });

  test('keeps its list from one generation to the next, so that no work is done again', async () => {
    const { controller, www } = await start(adding(member(A)));
    const { members, backends } = www();
    await controller.rebuild();
    expect([www().members === members, www().backends === backends]).toEqual([true, true]);
  });

  test('joins every pool on the way to the one that it names', async () => {
    const pools = { web: { pools: ['inner', 'other'] }, inner: { backends: [B] }, other: { backends: [C] } };
    const { www } = await start(adding(member(A, { pools: ['inner'] })), configWith([], { pools }));
    expect(www().members[0].pools).toEqual(['inner', 'web']);
  });
});

test('a bad weight for a backend that serves moves none of its flows', async () => {
  const { www, rig } = await start(
    planning((vip) => Object.assign(vip, { members: vip.members.map((each) => ({ ...each, weight: 0.5 })) })),
  );
  expect(www().members).toMatchObject([{ name: B, weight: 1 }]);
  expect(rig.log).toEqual([expect.stringContaining('gets the weight 1')]);
});

test('a VIP with no backend says which plugin left them out', async () => {
  const { www } = await start(planning((vip) => Object.assign(vip, { members: [] })));
  expect([www().state, www().reason]).toEqual([
    'down',
    `no backend serves (${B}: the plugin "mine" has left it out)`,
  ]);
});

test('two plugins that use one name for a key are both named', async () => {
  const plugins = ['first', 'second'].map((name) =>
    definePlugin({
      name,
      control({ hooks, provide }) {
        provide(defineKey('service'), name);
        hooks.build.tap(name, (build) => build.set(defineKey('table'), name));
      },
    })(),
  );
  const rig = await startRig(configWith([A], { plugins }));
  expect(rig.log).toEqual([
    expect.stringMatching(/"first" and "second" both provide a key named "service"/),
    expect.stringMatching(/"first" and "second" both set a key named "table"/),
  ]);
});

describe('a generation that fails', () => {
  test('is shown, and tried until it applies', async () => {
    const state = { dead: false, faults: 0 };
    const { rig, controller } = await start(
      {
        control({ hooks }) {
          hooks.plan.tap('mine', ({ vips: [vip] }) => {
            if (state.dead) vip.members = vip.members.slice(1);
          });
          hooks.build.tap('mine', () => {
            if (state.faults-- > 0) throw new Error('oops');
          });
        },
      },
      configWith([A, B]),
    );
    Object.assign(state, { dead: true, faults: 2 });
    await expect(controller.rebuild()).rejects.toThrow('plugin "mine": oops');
    expect(controller.failedRebuild).toMatchObject({ message: 'plugin "mine": oops' });
    await vi.waitUntil(() => !controller.failedRebuild, 20_000);
    expect(new Set(spread(rig))).toEqual(new Set([B]));
  });

  test.each([
    ['on every thread', () => true],
    ['on one thread', (thread) => thread === 1],
  ])('in a generation tap %s leaves the old one serving', async (_, isFaulty) => {
    const { rig, mine } = await start(
      {
        forward({ hooks, thread }) {
          hooks.generation.tap('mine', ({ hashSeed }) => {
            if (hashSeed === 7 && isFaulty(thread)) throw new Error('oops');
          });
        },
      },
      configWith([A], { cpus: [0, 1] }),
    );
    const next = (more) => configWith([B], { cpus: [0, 1], plugins: [mine()], ...more });
    await expect(rig.reload(next({ hashSeed: 7 }))).rejects.toThrow('plugin "mine": oops');
    expect([0, 1].flatMap((thread) => backendsOf(rig.send(segment(thread + 1), thread)))).toEqual([A, A]);
    await rig.reload(next({}));
    expect(backendsOf(rig.send(segment(3)))).toEqual([B]);
  });
});

test('a tap that returns or awaits rebuild() does not wait for itself', async () => {
  const { rig, controller } = await start({
    control: ({ hooks, rebuild }) => hooks.commit.tap('mine', ({ number }) => number < 3 && rebuild()),
  });
  await rig.settled();
  expect(controller.generation.number).toBe(3);
  await controller.rebuild();
  expect(controller.generation.number).toBe(4);
});

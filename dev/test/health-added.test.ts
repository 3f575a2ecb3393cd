// Backends and check types that plugins add.
import { AsyncLocalStorage } from 'node:async_hooks';
import { expect, test } from 'vitest';
import { checkTypes, defineCheckType } from '../../plugins/catalogue.ts';
import { definePlugin, parseAddress, z } from '../../runtime/api.ts';
import { A, B, C, startBackends, startBalancer, until, WWW } from './health-support.ts';

/** Makes new members, in a new array, for each generation. */
function discovery(found: string[], keys = {}) {
  const member = (name) => ({
    name,
    address: parseAddress(name),
    weight: 1,
    pluginKeys: {},
    pools: [],
    ...keys,
  });
  return definePlugin({
    name: 'discovery',
    control: ({ hooks }) =>
      hooks.plan.tap('discovery', ({ vips }) => {
        for (const vip of vips) vip.members = [...vip.members, ...found.map(member)];
      }),
  })();
}

async function rebuild(lb) {
  lb.control.rebuild();
  await lb.control.settled();
}

test.each([{ pools: ['web'] }, { pools: [] }])(
  'a backend that a tap adds with %j is checked once, and until it goes',
  async (keys) => {
    const backends = await startBackends({ [C]: 500 });
    const found = [B, C];
    const lb = await startBalancer({
      pools: { web: { backends: [A], checks: [backends.check({ interval: '1h' })] } },
      vips: { www: WWW },
      plugins: [discovery(found, keys)],
    });
    await until(() => expect(lb.serving()).toEqual([A, B]));
    const [health, { builds }] = [lb.status.backend(C, 'www'), lb.tables];
    expect(health).toMatchObject({ up: false, reason: 'status 500' });
    for (let i = 0; i < 20; i++) await rebuild(lb);
    expect(lb.status.backend(C, 'www')).toEqual(health);
    expect(lb.history()).toEqual(['', `${A},${B}`]);
    expect(lb.tables.builds).toBe(builds);
    expect(backends.requests).toHaveLength(3);

    found.length = 0;
    await rebuild(lb);
    expect(lb.status.backends()).toMatchObject([{ address: A }]);
  },
);

test('an added backend gets no flow if its check through the tunnel cannot apply to the VIP', async () => {
  const lb = await startBalancer({
    pools: { web: { backends: [], checks: [{ type: 'tcp', tunnel: true, interval: '20ms' }] } },
    vips: { www: { ...WWW, address: '203.0.113.0/24' } },
    plugins: [discovery([A])],
  });
  const reason = expect.stringContaining('needs a VIP with one address');
  await until(() => expect(lb.status.backend(A, 'www')).toMatchObject({ up: undefined, reason }));
  expect(lb.history()).toEqual(['']);
});

test('a check type runs in the context in which it was added', async () => {
  const [context, seen] = [new AsyncLocalStorage(), []];
  const type = defineCheckType({
    name: 'mine',
    options: z.strictObject({}),
    defaultPort: 0,
    run: async () => void seen.push(context.getStore()),
  });
  const plugin = definePlugin({
    name: 'mine',
    control: (controller) =>
      controller.hooks.check.tap('mine', () =>
        context.run('mine', () => controller.find(checkTypes).add(type)),
      ),
  });
  const pools = { web: { backends: [A], checks: [{ type: 'mine' }] } };
  await startBalancer({ pools, vips: { www: WWW }, plugins: [plugin()] });
  await until(() => expect(seen[0]).toBe('mine'));
});

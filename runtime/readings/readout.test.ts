import { expect, test } from 'vitest';
import { A, B, configWith } from '../../dev/test/support/scenario.ts';
import { logTo } from '../../platform/log.ts';
import { createRig } from '../../plugins/kit.ts';
import { definePlugin, readout } from '../api.ts';
import { counterFamilies, dropFamily } from './counter-families.ts';
import { PluginReadings } from './plugin-readings.ts';

/** A rig with one plugin for each entry, which declares those readings. */
async function rigWith(declared, later = []) {
  let controller;
  const plugins = Object.entries(declared).map(([name, readings]) =>
    definePlugin({
      name,
      control(given) {
        controller = given;
        given.addReadings(readings);
      },
    })(),
  );
  const rig = await createRig(configWith([A, B], { plugins: [...plugins, ...later] }));
  const all = rig.find(readout);
  const series = async (wanted) =>
    (await all.metrics()).filter(({ name }) => name === wanted).map((family) => [...family.series]);
  return { all, series, plan: controller.generation };
}

const gauge = (name, series = [{ value: 1 }]) => ({ name, kind: 'gauge', help: 'Mine', series });
const sound = {
  status: { read: () => ({ open: 2 }) },
  metrics: () => [gauge('sound')],
  panel: () => ({ title: 'Sound' }),
  backend: () => ({ health: 'up' }),
  vip: { states: ['late'], read: () => ({ state: 'late', reason: 'it is slow' }) },
};
const fail = () => {
  throw new Error('no luck');
};

test.each([
  ['status', { status: { read: fail } }, 'no luck'],
  ['status', { status: { read: () => 1n } }, 'BigInt'],
  ['status', { status: { read: async () => fail() } }, 'the reader is async'],
  ['metrics', { metrics: fail }, 'no luck'],
  ['metrics', { metrics: () => [gauge('a-b')] }, 'metrics[0].name: cannot name a metric'],
  ['metrics', { metrics: () => [gauge('a', { [Symbol.iterator]: fail })] }, 'no luck'],
  ['metrics', { metrics: () => [gauge('a', [{ labels: { 'b c': '' } }])] }, '"b c" cannot name a label'],
  ['metrics', { metrics: () => [gauge('a', [{ labels: { b: 1 } }])] }, 'the label b must be text, not 1'],
  ['metrics', { metrics: () => [gauge('a', [{ value: '1' }])] }, 'a value must be a number, not "1"'],
  ['panel', { panel: fail }, 'no luck'],
  ['panel', { panel: () => ({ tables: [{ columns: ['a'], rows: [[]] }] }) }, 'one cell for each column'],
  ['backend', { backend: fail }, 'no luck'],
  ['backend', { backend: () => ({ health: 'ill' }) }, 'not "ill"'],
  ['vip', { vip: { states: ['slow'], read: () => ({ state: 'fast' }) } }, 'must be "slow", not "fast"'],
])('a faulty %s reader is logged once, and hides nothing else (%#)', (part, faulty, why) => {
  const log = [];
  const plugins = new PluginReadings(logTo((_, message) => log.push(message)));
  plugins.add('faulty', faulty);
  plugins.add('sound', sound);
  for (const _ of [1, 2]) {
    expect([...plugins.sections()]).toEqual([['sound', { open: 2 }]]);
    expect(plugins.panels().at(-1)).toEqual({ plugin: 'sound', title: 'Sound' });
    expect(plugins.metrics()).toMatchObject([gauge('sound')]);
    expect(plugins.backend(A)).toEqual({ health: 'up' });
    expect(plugins.vip('www')).toEqual({ state: 'late', reason: 'it is slow' });
  }
  expect(log).toEqual([expect.stringContaining(`plugin "faulty": its ${part} reading is left out`)]);
  expect(log[0]).toContain(why);
});

test('a declaration with a misspelt key is refused at the start', async () => {
  await expect(rigWith({ mine: { metric: () => [] } })).rejects.toThrow(
    /plugin "mine": addReadings: .*"metric"/,
  );
});

test("a user's family replaces the balancer's or a built-in plugin's of that name", async () => {
  const names = ['maglev_generation', 'maglev_table_builds', 'maglev_conntrack_flows'];
  const { series } = await rigWith({
    mine: { metrics: () => names.map((name) => gauge(name, [{ value: 42 }])) },
  });
  for (const name of names) expect(await series(name)).toMatchObject([[{ value: 42 }]]);
  expect(await series('maglev_conntrack_flows_2')).toHaveLength(1);
});

test("a user's family also replaces that of a built-in plugin that is listed after it", async () => {
  const bgp = { use: 'bgp', options: { asn: 65001, peers: [{ address: '127.0.0.2', asn: 65000 }] } };
  const { series } = await rigWith({ mine: { metrics: () => [gauge('maglev_bfd_up', [{ value: 42 }])] } }, [
    bgp,
  ]);
  expect(await series('maglev_bfd_up')).toMatchObject([[{ value: 42 }]]);
});

test('the worst finding on a backend counts', async () => {
  const { all, series, plan } = await rigWith({
    strict: { backend: (address) => (address === B ? { health: 'down', reason: 'too warm' } : undefined) },
    lenient: { backend: () => ({ health: 'up' }) },
  });
  expect(await series('maglev_backend_up')).toMatchObject([[{ value: true }, { value: false }]]);
  const [vip] = plan.vips;
  expect(all.inventory(plan).findingOn(vip.backends[1])).toEqual({ health: 'down', reason: 'too warm' });
});

test('the readings of one counter with labels are one family', () => {
  const reading = (kind, labels, values) => ({ plugin: 'acl', name: 'hits', help: '', kind, labels, values });
  const readings = [
    reading('counter', { rule: 'a' }, [1, 2]),
    reading('drop', { rule: 'a' }, [5, 6]),
    reading('counter', { rule: 'b' }, [3, 4]),
  ];
  expect(counterFamilies(readings, [])).toMatchObject([
    {
      name: 'maglev_acl_hits',
      series: [
        { labels: { rule: 'a', thread: '0' }, value: 1 },
        { labels: { rule: 'a', thread: '1' }, value: 2 },
        { labels: { rule: 'b', thread: '0' }, value: 3 },
        { labels: { rule: 'b', thread: '1' }, value: 4 },
      ],
    },
  ]);
  expect(dropFamily(readings).series).toEqual([{ labels: { rule: 'a', reason: 'hits' }, value: 11 }]);
});

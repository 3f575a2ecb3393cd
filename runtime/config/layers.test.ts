import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { configKey } from '../../core/config/key.ts';
import { definePlugin } from '../../core/plugin.ts';
import { findPluginDefinitions, resolveConfig, resolveShards } from './resolve.ts';
import { schemas } from './values.ts';

const size = configKey('vip', 'size', schemas.integer(1, 99).default(7));
const check = z.discriminatedUnion('type', [
  z.object({ type: z.literal('tcp') }),
  z.object({ type: z.literal('http'), path: z.string() }),
]);
const checks = configKey('pool', 'checks', z.array(check).default([]));
const id = configKey('backend', 'id', schemas.name.optional());
const track = definePlugin({ name: 'track', options: z.object({ capacity: schemas.port.default(5) }) });
const table = definePlugin({ name: 'table', keys: [size, checks] });
const extra = definePlugin({ name: 'extra', keys: [id] });
const catalogue = { standard: [track, table], optional: [extra] };

const www = { address: '203.0.113.10', port: 80, pools: ['web'] };
const base = { pools: { web: {} }, vips: { www } };
const resolve = (data, shard?) =>
  resolveConfig({ file: 'f', data: { ...base, ...data } }, { catalogue, shard });
const pipeline = (data, shard?) =>
  resolve(data, shard).config.plugins.map(({ definition, options }) => [definition.name, options]);
const mine = (options) => definePlugin({ name: 'mine', options });

it('replaces a plugin by name and keeps its place', () => {
  const data = { plugins: [false, [null, [extra()]], { use: 'track', options: { capacity: '9' } }] };
  expect(pipeline(data)).toEqual([
    ['track', { capacity: 9 }],
    ['table', {}],
    ['extra', {}],
  ]);
  expect(Object.fromEntries(resolve(data).pluginPaths)).toEqual({
    track: ['plugins', 2, 'options'],
    table: ['plugins', 'table'],
    extra: ['plugins', 1, 1, 0],
  });
});

it('lets a shard disable a plugin, and bring back one that the top level disabled', () => {
  const data = { disable: ['track'], shards: { a: { vips: [], plugins: [track()], disable: ['table'] } } };
  expect(pipeline(data)).toEqual([['table', {}]]);
  expect(pipeline(data, 'a')).toEqual([['track', { capacity: 5 }]]);
});

it('finds the same definitions without validating', () => {
  const own = definePlugin({ name: 'track' });
  const data = { plugins: [own()], shards: { a: { plugins: [{ use: 'extra' }], disable: ['table'] } } };
  expect([...findPluginDefinitions(data, catalogue, 'a')]).toEqual([
    ['track', own.definition],
    ['extra', extra.definition],
  ]);
});

it.each([
  ['plugins[1]: the plugin "track" is already listed at plugins[0]', [track(), { use: 'track' }]],
  ['plugins[0]: the plugin "track" was not called', [track]],
  ['plugins[0]: "a" is a bare definition', [{ name: 'a', forward() {} }]],
  ['plugins[0]: must be a plugin, such as { "use": "extra" }', ['extra']],
  ['plugins[0].use: no plugin named "./evil.js"', [{ use: './evil.js' }]],
  ['plugins[0].definition: unknown key', [{ definition: { name: 'track', options: {} } }]],
  ['plugins[0]: "My Plugin" cannot name a plugin', [definePlugin({ name: 'My Plugin' })()]],
  [
    'plugins[0].capcity: unknown key "capcity". Did you mean "capacity"? (plugin "track")',
    [track({ capcity: 1 })],
  ],
  ['plugins[0].a: unknown key "a". Remove it', [extra({ a: 1 })]],
  ['plugins[0].n: is missing. Give a number', [mine(z.object({ n: z.number() }))()]],
  ['plugins[0]: options are copied', [mine(z.object({ f: z.unknown() }))({ f() {} })]],
  [
    'adds the vip key "port", which is built in',
    [definePlugin({ name: 'a', keys: [{ ...size, name: 'port' }] })()],
  ],
  ['adds the vip key "size", as "table" does', [definePlugin({ name: 'a', keys: [{ ...size }] })()]],
])('reports %s', (message, plugins) => {
  expect(() => resolve({ plugins })).toThrow(message);
});

it('reports plugin errors in a shard that is not selected', () => {
  const shards = { a: { vips: [], plugins: [track({ capacity: 0 })], disable: ['tabel'] } };
  expect(() => resolve({ shards })).toThrow(
    /disable\[0\].*Did you mean "table"\?\n.*a\.plugins\[0\]\.capacity/,
  );
});

describe('unknown options', () => {
  const inner = z.object({ port: z.number().optional() });
  const tree = z.object({
    port: z.number().optional(),
    get next() {
      return tree.optional();
    },
  });
  const typo = { prot: 1 };

  it.each([
    ['an array', z.array(inner).default([]), [typo]],
    ['a record', z.record(z.string(), inner), { a: typo }],
    ['a tuple', z.tuple([inner]), [typo]],
    ['a union', z.union([schemas.port, inner]), typo],
    ['a transform', inner.transform((value) => value), typo],
    ['a preprocess', z.preprocess((value) => value, inner), typo],
    ['a lazy schema', z.lazy(() => inner), typo],
    ['a strict object', inner.strict(), typo],
    ['a recursive object', tree, { next: { next: typo } }],
  ])('are found inside %s', (_, schema, value) => {
    const plugins = [mine(z.object({ value: schema }))({ value })];
    expect(() => resolve({ plugins })).toThrow('unknown key "prot". Did you mean "port"?');
  });

  it('pass through a loose object', () => {
    expect(pipeline({ plugins: [mine(inner.loose())(typo)] }).at(-1)).toEqual(['mine', typo]);
  });

  it('leave refinements in force', () => {
    const plugins = [mine(inner.refine(({ port }) => port !== 1, 'not 1'))({ port: 1 })];
    expect(() => resolve({ plugins })).toThrow('plugins[0]: not 1');
  });
});

describe('plugin keys', () => {
  const pools = { web: { backends: [{ address: '192.0.2.1', id: 'x' }] } };

  it('have defaults and values', () => {
    const { vips } = resolve({ pools, plugins: [extra()], vips: { www, b: { ...www, size: '9' } } }).config;
    expect(vips.map(size.of)).toEqual([7, 9]);
    expect(id.of(vips[0].members[0])).toBe('x');
  });

  it('are validated', () => {
    const web = { checks: [{ type: 'htp' }, { type: 'http', pth: '/' }] };
    expect(() => resolve({ pools: { web } })).toThrow(
      /checks\[0\]\.type: must be "tcp" or "http", not "htp"\n.*path: is missing.*\n.*Did you mean "path"/,
    );
  });

  it('need their plugin, unless they hold the default', () => {
    expect(() => resolve({ pools })).toThrow('backends[0].id: needs the plugin "extra", which is off.');
    expect(() => resolve({ pools, vips: {} })).toThrow('needs the plugin "extra"');
    const data = { disable: ['table'], pools: { web: { checks: [] } }, vips: { www: { ...www, size: 7 } } };
    expect(resolve(data).config.vips).toHaveLength(1);
  });

  it('are read again for a shard whose plugin gives one another meaning', () => {
    const text = configKey('vip', 'size', schemas.name.default('none'));
    const shards = {
      a: { vips: ['www'] },
      b: { vips: ['www'], plugins: [definePlugin({ name: 'table', keys: [text] })()] },
    };
    const data = { ...base, shards, vips: { www: { ...www, size: 9 } } };
    const [top, a, b] = Array.from(resolveShards({ file: 'f', data }, { catalogue }), ({ config }) => config);
    expect([top.vips, size.of(a.vips[0]), text.of(b.vips[0])]).toEqual([[], 9, '9']);
    expect(a.pools).toBe(top.pools);
  });

  it('need their plugin only where the VIP is served', () => {
    const vips = { www: { ...www, size: 9 } };
    const shard = (fields) => ({ vips, shards: { a: { vips: [], disable: ['table'], ...fields } } });
    expect(resolve(shard({}), 'a').config.vips).toEqual([]);
    expect(() => resolve(shard({ vips: ['www'] }))).toThrow('"table", which is off in the shard "a"');
    const { warnings } = resolve({ pools, shards: { a: { vips: ['www'], plugins: [extra()] } } });
    expect(warnings[0].message).toContain('every VIP belongs to a shard');
  });
});

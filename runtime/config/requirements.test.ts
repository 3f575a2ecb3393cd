import { expect, test } from 'vitest';
import { definePlugin } from '../../core/plugin.ts';
import { resolveConfig } from './resolve.ts';

const plugin = (name, requires?) => definePlugin({ name, requires });
const catalogue = { standard: [plugin('standard')], optional: [plugin('optional')] };
const resolve = (data) =>
  resolveConfig({ file: 'config', data: { pools: {}, vips: {}, ...data } }, { catalogue });

test.each([
  ['standard', 'Remove it from disable'],
  ['optional', 'Add { "use": "optional" } to plugins'],
  ['outside', 'Install it and add it to plugins'],
])('a plugin that needs the %s one, which is off, says what to do', (name, advice) => {
  expect(() => resolve({ plugins: [plugin('mine', [name])()], disable: ['standard'] })).toThrow(
    `config: plugins[0]: the plugin "mine" needs the plugin "${name}", which is off. ${advice}, or turn "mine" off`,
  );
});

test('each shard is judged by its own plugins', () => {
  const shards = {
    fine: { vips: [] },
    without: { vips: [], disable: ['standard', 'mine'] },
    broken: { vips: [], disable: ['standard'] },
  };
  expect(() => resolve({ plugins: [plugin('mine', ['standard'])()], shards })).toThrow(
    /^[^\n]*off in the shard "broken". Remove it from shards.broken.disable[^\n]*$/,
  );
});

test('requirements leave the order alone, so two plugins may need each other', () => {
  const { config } = resolve({ plugins: [plugin('a', ['b'])(), plugin('b', ['a', 'standard'])()] });
  expect(config.plugins.map(({ definition }) => definition.name)).toEqual(['standard', 'a', 'b']);
});

test.each([['standard'], [[plugin('other')]], [['Not a name']]])(
  'a wrong value is refused: %#',
  (requires) => {
    expect(() => resolve({ plugins: [plugin('mine', requires)()] })).toThrow(
      "must be a list of plugins' names",
    );
  },
);

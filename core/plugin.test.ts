import { createRig } from 'maglev-lb/testing';
import { expect, test } from 'vitest';
import { definePlugin, z } from '../runtime/api.ts';

const start = (...plugins) => createRig({ pools: {}, vips: {}, plugins });

test.each([
  [{ apiVersion: 2 }, 'the plugin "mine" needs API version 2, and this maglev-lb has 1'],
  [{ foward() {} }, 'the plugin "mine" has an unknown field, "foward". Did you mean "forward"?'],
  [
    { options: { below: z.number() }, forward() {} },
    'the options of the plugin "mine" are not a zod 4 schema',
  ],
  [{ options: z.object({ below: z.number() }) }, 'below: is missing. Give a number (plugin "mine")'],
  [{ control: ({ hooks }) => hooks.bild.tap('x', () => {}) }, 'plugin "mine": there is no hook named "bild"'],
  [{ control: ({ hooks }) => hooks.check.tap('x', async () => {}) }, 'plugin "mine": its check tap is async'],
  [
    { control: ({ hooks }) => hooks.plan.tap({ name: 'x', before: 'y' }, () => {}) },
    'plugin "mine": its plan tap has "before"',
  ],
])('a mistake in a definition is an error at start that names the plugin: %#', async (fields, message) => {
  await expect(start(definePlugin({ name: 'mine', ...fields })())).rejects.toThrow(message);
});

test('one name twice is an error', async () => {
  const [one, two] = [1, 2].map(() => definePlugin({ name: 'mine', apiVersion: 1 })());
  await expect(start(one, two)).rejects.toThrow('the plugin "mine" is already listed at plugins[0]');
});

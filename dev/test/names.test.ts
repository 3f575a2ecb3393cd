// No command lets a name steer the terminal, or forge a line.
import { test } from 'vitest';
import { config, expectEscaped, name } from './support/odd-name.ts';

const plugin = (body: string): string => `
  import { definePlugin } from 'maglev-lb';
  const name = ${JSON.stringify(name)};
  export default { pools: {}, vips: {}, plugins: [definePlugin({ name: 'mine', control({ log }) { ${body} } })()] };`;
const files = {
  'maglev.config.json': config,
  'warns.ts': plugin('log.warn(name)'),
  'throws.ts': plugin(`throw new Error(name.replace('\\n', '\\\\n'))`),
};

test.each([
  ['check', ['check']],
  ['table', ['table', '--vip', name]],
  ['table --json', ['table', '--vip', name, '--json']],
  ['a suggestion', ['table', '--vip', name.slice(1)]],
  ['backend-setup', ['backend-setup', '--vip', name]],
  ["a plugin's warning", ['check', 'warns.ts']],
  ["a plugin's error", ['check', 'throws.ts']],
])('%s escapes a name', (_, args) => expectEscaped(files, args));

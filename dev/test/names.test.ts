// No command lets a name steer the terminal, or forge a line.
import { expect, test } from 'vitest';
import { scratch } from './support/command.ts';
import { A, V } from './support/scenario.ts';

/** An escape sequence, a line break, a C1 control, a change of direction, and an invisible tag beyond 16 bits. */
const name = 'a\x1b[2J\nforged\u009b\u202e\u{e0041}z';
const shown = String.raw`a\u001b[2J\nforged\u009b\u202e\udb40\udc41z`;
const config = {
  pools: { [name]: { backends: [{ name, address: A }] } },
  vips: { [name]: { address: V, port: 80, pools: [name], tableSize: 53 } },
  shards: { [name]: { vips: [name] } },
};
const topology = {
  switches: { [name]: { backends: A, tables: { host: 9, ecmp: 9, tunnel: 9 } } },
  links: [],
  ingress: [name],
};
const plugin = (body: string): string => `
  import { definePlugin } from 'maglev-lb';
  const name = ${JSON.stringify(name)};
  export default { pools: {}, vips: {}, plugins: [definePlugin({ name: 'mine', control({ log }) { ${body} } })()] };`;
const files = {
  'maglev.config.json': config,
  'topology.json': topology,
  'traffic.json': { [name]: '1Mbps' },
  'warns.ts': plugin('log.warn(name)'),
  'throws.ts': plugin(`throw new Error(name.replace('\\n', '\\\\n'))`),
};
const plan = ['offload', 'plan', '--topology', 'topology.json', '--traffic', 'traffic.json', '--shard', name];

test.each([
  ['check', ['check']],
  ['table', ['table', '--vip', name]],
  ['table --json', ['table', '--vip', name, '--json']],
  ['a suggestion', ['table', '--vip', name.slice(1)]],
  ['backend-setup', ['backend-setup', '--vip', name]],
  ['offload plan', plan],
  ['offload plan --json', [...plan, '--json']],
  ["a plugin's warning", ['check', 'warns.ts']],
  ["a plugin's error", ['check', 'throws.ts']],
])('%s escapes a name', async (_, args) => {
  const { stdout, stderr } = await scratch(files).maglev(args);
  expect(stdout + stderr).toContain(shown);
  expect((stdout + stderr).replaceAll(/\n(?!forged)/g, '')).not.toMatch(/[\p{Cc}\p{Cf}]/u);
  if (args.includes('--json')) expect(JSON.stringify(JSON.parse(stdout))).toContain(JSON.stringify(name));
});

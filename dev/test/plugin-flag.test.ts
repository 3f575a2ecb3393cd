// `--plugin`, and the commands of a plugin from outside the package.
import { mkdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { ownCommandsOf } from '../../cli/own-commands.ts';
import { configTemplate } from '../../cli/templates.ts';
import { modules } from '../../plugins/host.ts';
import { loadConfig, ownPluginsOf } from '../../plugins/load.ts';
import { loadModules } from '../../runtime/config/load-modules.ts';
import { scratch, startRun } from './support/command.ts';
import { call, freePort } from './support/http.ts';
import { blocksOf } from './support/markdown.ts';
import { A, B, configWith, segment } from './support/scenario.ts';

const plugin = (reason = 'shut') => `
  import { configKey, definePlugin, schemas, configArgument } from 'maglev-lb';
  const shut = configKey('vip', 'shut', schemas.boolean.default(false));
  let wasControlled = false;
  export default definePlugin({
    name: 'gate',
    keys: [shut],
    commands: [{
      name: 'status',
      summary: 'say which gates are shut',
      arguments: [configArgument],
      flags: [{ usage: '--port <port>', help: 'a port to try', schema: schemas.port, repeatable: true, default: '80' }],
      load: () => import('./gates.ts'),
    }],
    control() {
      wasControlled = true;
    },
    forward(pipeline) {
      if (wasControlled) throw new Error('a thread shares variables with the controller');
      const reason = pipeline.dropReason('${reason}');
      pipeline.hooks.classify.tap('gate', (batch) => {
        for (let i = 0; i < batch.size; i++) if (batch.sourcePort[i] === 7) batch.drop(i, reason);
      });
    },
  });`;
const gates = `
  console.error('loaded');
  export async function run(context, { port }) {
    const shard = (await context.readConfig(context.args[0])).check();
    const [{ config, backends }] = await shard.vips();
    const to = config.match.prefix.address.text;
    const sent = await shard.send(port.map((sourcePort) => context.packets.tcp({ from: '192.0.2.1', to, sourcePort })));
    context.printJson({ port, backends: backends.length, sent: sent.length });
  }`;
const files = { 'gate.ts': plugin(), 'gates.ts': gates };
const config = configWith([A], { plugins: [{ use: 'gate' }] });

test("a data config uses a package's plugin in a replay, and the plugin's command beats a built-in's", async () => {
  const { maglev, path, write } = scratch({
    'maglev.config.json': config,
    'in.pcap': [segment(7), segment(8)],
  });
  mkdirSync(path('node_modules/gate'), { recursive: true });
  for (const [name, content] of Object.entries({ ...files, 'package.json': { exports: './gate.ts' } }))
    write(`node_modules/gate/${name}`, content);
  const [replay, own, help, without] = await Promise.all([
    maglev(['replay', '--in', 'in.pcap', '--out', 'out.pcap', '--plugin=gate', '--json']),
    maglev(['status', '--port', '7', '--plugin', 'gate', '--port', '8']),
    maglev(['--plugin', 'gate', '--help']),
    maglev(['check']),
  ]);
  expect([replay.stderr, JSON.parse(replay.stdout).dropped]).toEqual(['', { shut: 1 }]);
  expect([own.stderr, JSON.parse(own.stdout)]).toEqual(['loaded\n', { port: [7, 8], backends: 1, sent: 1 }]);
  expect(help).toMatchObject({
    stderr: '',
    stdout: expect.stringMatching(/status .*say which gates are shut/),
  });
  expect(without).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/no plugin named "gate".*--plugin/),
  });
});

test('the command of a plugin that a script lists needs no flag', async () => {
  const { maglev } = scratch({
    ...files,
    'gate.ts': plugin().replace("name: 'status'", "name: 'gates'"),
    'maglev.config.ts': `import gate from './gate.ts';
      export default { ...${JSON.stringify(config)}, plugins: [gate()] };`,
  });
  expect(JSON.parse((await maglev(['gates'])).stdout)).toEqual({ port: [80], backends: 1, sent: 1 });
});

test('a running balancer takes a reload and a push with its keys, and needs a restart for its new code', async () => {
  const listen = `127.0.0.1:${await freePort()}`;
  const machine = {
    port: { vdev: 'net_null0,no-rx=1' },
    nextHopMac: '02:00:00:00:00:02',
    plugins: [{ use: 'gate' }, { use: 'admin', options: { listen, token: 'secret' } }],
  };
  const { maglev, path, write } = scratch({
    ...files,
    'uptime.ts': blocksOf('docs/extend/commands.md').find(({ file }) => file === 'uptime.ts').code,
    'caller.ts': `import { adminFlags } from 'maglev-lb/plugins';
      ${define("name: 'caller', commands: [{ name: 'uptime', summary: '', flags: adminFlags(), load: () => import('./uptime.ts') }]")}`,
    'config.json': configWith([A], machine),
  });
  const run = await startRun([path('config.json'), '--plugin', path('gate.ts')]);
  const ask = (method, route, body?) =>
    call(`http://${listen}/api/${route}`, { method, token: 'secret', body });
  expect(JSON.stringify((await ask('GET', 'status')).json.pipeline)).toContain('"gate"');
  expect(await maglev(['uptime', '--plugin', 'caller.ts', '--config', 'config.json'])).toMatchObject({
    stdout: expect.stringMatching(/^up for \d+ s\n$/),
    stderr: '',
  });

  const { pools, vips } = configWith([A, B], { vip: { shut: true } });
  expect((await ask('PUT', 'config', { pools, vips })).status).toBe(200);
  const withCode = await ask('PUT', 'config', { pools, vips, plugins: [{ use: path('gate.ts') }] });
  expect(withCode.json.error).toContain('a pushed config cannot change this');

  write('gates.ts', gates.replace('loaded', 'a command is no part of a balancer'));
  expect((await ask('POST', 'reload')).status).toBe(200);
  write('gate.ts', plugin('closed'));
  expect((await ask('POST', 'reload')).json.error).toContain(
    'new code for the plugin "gate" needs a restart',
  );
  expect(await run.stop()).toMatchObject({ status: 0 });
});

const define = (fields) =>
  `import { definePlugin } from 'maglev-lb'; export default definePlugin({ ${fields} })`;

test('a plugin with the name of a standard one takes its place', async () => {
  const { path } = scratch({ 'mine.ts': define("name: 'conntrack'"), 'config.json': configWith([A]) });
  const [usual, mine] = await Promise.all(
    [[], [path('mine.ts')]].map((names) => loadConfig(path('config.json'), undefined, names)),
  );
  const namesIn = (plugins) => plugins.map(({ definition }) => definition.name);
  expect(namesIn(mine.config.plugins)).toEqual(namesIn(usual.config.plugins));
  expect(namesIn(ownPluginsOf(mine.config))).toEqual(['conntrack']);
});

test("the manual's command prints what the manual shows", async () => {
  const blocks = blocksOf('docs/extend/commands.md');
  const written = Object.fromEntries(blocks.flatMap(({ file, code }) => (file ? [[file, code]] : [])));
  const [line, ...output] = blocks.find(({ language }) => language === 'console').code.split('\n');
  const { maglev } = scratch({ ...written, 'maglev.config.yaml': configTemplate('yaml', '') });
  expect(await maglev(line.split(' ').slice(2))).toMatchObject({ status: 0, stdout: output.join('\n') });
});

test.each([
  [['none.ts'], 'none.ts: no such file'],
  [['.'], 'this folder has no index.ts'],
  [['data.json'], 'is not a script'],
  [['named.ts'], 'has no default export. Write export default definePlugin'],
  [['number.ts'], 'its default export is 1, not a plugin'],
  [['called.ts'], 'a plugin that was called'],
  [['throws.ts'], 'throws.ts:2: broken'],
  [['one.ts', 'twin.ts'], 'one.ts has a plugin named "one" too'],
])('%s is refused', async (names, message) => {
  const { path } = scratch({
    'data.json': {},
    'named.ts': 'export const one = 1;',
    'number.ts': 'export default 1;',
    'called.ts': `${define("name: 'one'")}()`,
    'throws.ts': "\nthrow new Error('broken');",
    'one.ts': define("name: 'one'"),
    'twin.ts': define("name: 'one'"),
  });
  await expect(loadModules(names.map(path), modules)).rejects.toThrow(message);
});

test.each([
  [{ name: 'Go' }, 'commands[0].name: must be lower-case words'],
  [{ load: undefined }, 'commands[0]: needs load or subcommands'],
  [{ flag: [] }, 'unknown key "flag". Did you mean "flags"?'],
  [{ subcommands: [{ name: 'in' }] }, 'commands[0].subcommands[0].summary: is missing'],
  [{ flags: [{ usage: '--plugin <name>', help: '' }] }, 'is a flag of maglev itself'],
])('a faulty command is refused: %j', (fault, message) => {
  const commands = [{ name: 'go', summary: 'go', load: async () => ({}), ...fault }];
  expect(() => ownCommandsOf([{ name: 'mine', commands }])).toThrow(message);
});

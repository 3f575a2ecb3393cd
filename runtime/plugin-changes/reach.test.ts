import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { scratch } from '../../dev/test/support/command.ts';
import { logTo } from '../../platform/log.ts';
import { readSource, resolveSource, whileServing } from '../../plugins/load.ts';
import { Loader } from '../control/loader.ts';
import { prepare } from '../control/prepare.ts';
import { Simulation } from '../offline/simulation.ts';

const FILE = 'maglev.config.ts';

/** A config whose plugin evaluates `use` in both halves. */
function script(setup: string, use: string, plugins = '[mine()]'): string {
  return `
    import { definePlugin, z } from 'maglev-lb';
    const backends = ['198.51.100.1'];
    ${setup};
    const mine = definePlugin({
      name: 'mine',
      control(controller) { controller.hooks.build.tap('mine', (build) => { controller.log.debug(build, ${use}); }); },
      forward(pipeline) { pipeline.hooks.rx.tap('mine', (batch) => { pipeline.send([batch.size, ${use}]); }); },
    });
    export default {
      pools: { web: { backends } },
      vips: { www: { address: '203.0.113.1', port: 80, pools: ['web'], tableSize: 251 } },
      disable: ['conntrack'],
      plugins: ${plugins},
    };`;
}

/** Starts as `maglev run` does, on a port in memory. `edit` replaces text in a file, and reloads. */
async function start(files: Record<string, string>, shard?: string) {
  const { path, write } = scratch(files);
  const log = logTo(() => {});
  const source = await readSource(path(FILE));
  const { control } = prepare(() => resolveSource(source, shard), { log });
  await new Simulation(control, () => {}).start();
  const loader = new Loader(control, source, {
    read: () => whileServing.read(source.file),
    resolve: (next) => whileServing.resolve(next, shard),
    log,
  });
  const edit = (from: string, to: string, file = FILE) => {
    expect(files[file]).toContain(from);
    files[file] = files[file].replace(from, to);
    write(file, files[file]);
    return loader.reload();
  };
  return { edit, loader, control };
}

const ADD_BACKEND = [`'198.51.100.1'`, `'198.51.100.1', '198.51.100.2'`] as const;
const ACCEPTED = { accepted: true, warnings: [] };
const refusalOf = (way: string) => ({
  accepted: false,
  message: expect.stringContaining(`changing what the plugin "mine" uses (control → ${way}) needs a restart`),
});

describe('a reload takes a new backend, and needs a restart for', () => {
  test.each([
    ['a function', 'function small(n) { return n < 111; }', 'small(1)', 'small'],
    [
      'a value two calls away',
      'let most = 111; const a = () => most; const b = () => a()',
      'b()',
      'b → a → most',
    ],
    ['a setting beside the pools', 'const all = { backends, most: { n: 111 } }', 'all.most.n', 'all.most.n'],
    [
      'what a method reads',
      'const all = { most: 111, get() { return this.most; } }',
      'all.get()',
      'all.most',
    ],
    ['a getter', 'const all = { get most() { return 111; } }', 'all.most', 'all.most'],
    ['a closure', 'const make = (n) => () => n; const most = make(111)', 'most()', 'most → n'],
    ['a bound argument', 'const most = Math.min.bind(null, 111)', 'most(1)', 'most.[[BoundArgs]]'],
    ['a set', 'const ports = new Set([80, 111])', 'ports.has(1)', 'ports'],
    ['a map of functions', 'const by = new Map([[1, () => 111]])', 'by.get(1)', 'by'],
    ['a typed array', 'const table = Uint16Array.of(1, 111)', 'table[0]', 'table'],
    ['a pattern', 'const pattern = /111/', 'pattern.test("")', 'pattern'],
    ['a URL', 'const url = new URL("http://localhost:111/")', 'url.port', 'url'],
    [
      'a schema',
      'const shape = z.object({ n: z.literal(111) })',
      'shape.safeParse(1)',
      'shape.shape.n.values',
    ],
    ['a proxy', 'const all = new Proxy({ n: 111 }, {})', 'all.n', 'all.[[Target]].n'],
    ['a template', 'let most = 111', `\`a \${\`\${most / 2} }\`} b\``, 'most'],
    [
      'a private field',
      'class A { #n; constructor(n) { this.#n = n; } n() { return this.#n; } } const a = new A(111)',
      'a.n()',
      'a.#n',
    ],
    ['a parent class', 'class A { n() { return 111; } } class B extends A {}', 'new B().n()', 'B'],
    [
      'the end of a long list',
      'const rules = [...Array(50_000).keys(), 111].map((n) => ({ n }))',
      'rules[0]',
      'rules',
    ],
    [
      'a value beside the time',
      'const all = { since: Date.now(), id: Math.random(), n: 111 }',
      'all',
      'all.n',
    ],
  ])('%s', async (_, setup, use, way) => {
    const { edit } = await start({ [FILE]: script(setup, use) });
    expect(await edit(...ADD_BACKEND)).toEqual(ACCEPTED);
    expect(await edit('111', '222')).toMatchObject(refusalOf(way));
    expect(await edit('222', '111')).toEqual(ACCEPTED);
  });

  test.each([
    [
      'an imported function',
      `import { most } from './other.ts'`,
      'most()',
      'other.ts',
      'export const most = () => 111',
      'most',
    ],
    [
      'imported JSON',
      `import all from './other.json'`,
      'all.n',
      'other.json',
      '{ "n": 111 }',
      'other_default.n',
    ],
    [
      'a file that the script reads',
      `import { readFileSync } from 'node:fs'; const list = readFileSync(import.meta.dirname + '/list')`,
      'list',
      'list',
      '111',
      'list',
    ],
  ])('%s', async (_, setup, use, file, text, way) => {
    const { edit } = await start({ [FILE]: script(setup, use), [file]: text });
    expect(await edit(...ADD_BACKEND)).toEqual(ACCEPTED);
    expect(await edit('111', '222', file)).toMatchObject(refusalOf(way));
  });

  test('a variable of the environment', async () => {
    onTestFinished(() => void vi.unstubAllEnvs());
    const { edit, loader } = await start({ [FILE]: script('const most = process.env.MOST', 'most') });
    expect(await edit(...ADD_BACKEND)).toEqual(ACCEPTED);
    vi.stubEnv('MOST', 'secret');
    const outcome = await loader.reload();
    expect(outcome).toMatchObject(refusalOf('most'));
    expect(JSON.stringify(outcome)).not.toContain('secret');
  });

  test("a factory's argument in its own shard, and not in another", async () => {
    const setup = `const make = (most) => definePlugin({ name: 'mine', control: (c) => c.log.debug(most) })()`;
    const shards = `[], shards: { a: { vips: ['www'], plugins: [make(111)] }, b: { vips: [], plugins: [make(333)] } }`;
    const { edit } = await start({ [FILE]: script(setup, '0', shards) }, 'a');
    expect(await edit('333', '444')).toEqual(ACCEPTED);
    expect(await edit('111', '222')).toMatchObject(refusalOf('most'));
  });

  test.each([
    ['a key', '{ ipv4: 1 }', 'ipv4', 'ipv6'],
    ['a key that is a variable too', '(({ ipv4 }) => ipv4)(z)', '{ ipv4 }) => ipv4', '{ ipv6 }) => ipv6'],
    ['the order of two variables', '((a1, a2) => a1 - a2)(1, 2)', 'a1 - a2', 'a2 - a1'],
    ['a text that looks like a comment', '[/[/*]/, "// a"]', '// a', '// b'],
  ])("%s in the plugin's own text", async (_, use, from, to) => {
    const { edit } = await start({ [FILE]: script('', use) });
    expect(await edit(from, to)).toMatchObject({
      message: expect.stringContaining('new code for the plugin "mine" needs a restart'),
    });
  });
});

describe('a reload takes a new backend, though the plugin', () => {
  test.each([
    ['keeps state', 'let count = 0; const seen = new Map()', 'seen.set(count++, {})'],
    [
      'has the time',
      'const began = Date.now(), date = new Date(), id = crypto.randomUUID()',
      '[began, date, id]',
    ],
    ['has the time in seconds', 'const began = Math.floor(Date.now() / 1000)', 'began'],
    ['has a random table', 'const bits = Array.from({ length: 60 }, () => Math.random() < 0.5)', 'bits'],
    ['has a timer', 'const timer = setTimeout(() => {}, 1).unref()', 'timer'],
    ['shares state with the process', 'const state = (globalThis.reachTest ??= { n: 0 })', 'state.n++'],
    [
      "uses Node's modules",
      `import fs from 'node:fs'; import * as os from 'node:os'`,
      '[fs.existsSync(""), os]',
    ],
    ['has a cycle', 'const ring = { next: {} }; ring.next.next = ring', 'ring'],
  ])('%s', async (_, setup, use) => {
    const { edit, control } = await start({ [FILE]: script(setup, use) });
    const second = Math.floor(Date.now() / 1000);
    if (setup.includes('/ 1000'))
      await expect.poll(() => Date.now() / 1000 >= second + 1, { timeout: 9000 }).toBe(true);
    expect(await edit(...ADD_BACKEND)).toEqual(ACCEPTED);
    expect(control.config.vips[0].members).toHaveLength(2);
  });
});

test('comments, layout and other code may change, even where the bundler then renames variables', async () => {
  const setup = `import './other.ts'; let most = [1]; function pick(size) { let a = 1, b = size; return { a, b, most, size }; }`;
  const files = { [FILE]: script(setup, 'pick({ /* one */ n: 1 })'), 'other.ts': 'export {}' };
  const { edit, loader } = await start(files);
  const names = ['most', 'pick', 'size', 'b', 'batch', 'pipeline'];
  const clash = `let ${names.map((name) => `${name} = []`)}; Object.freeze(() => [${names}].length++); export {}`;
  expect(await edit('export {}', clash, 'other.ts')).toEqual(ACCEPTED);
  expect(await edit('/* one */', '\n// two\n')).toEqual(ACCEPTED);
  expect(await loader.apply('{ "pools": {}, "vips": {} }', { origin: 'push' })).toEqual(ACCEPTED);
});

test('a plugin that reaches too much to compare is named in a warning', async () => {
  const setup = 'const chain = Array.from({ length: 80_000 }).reduce((next) => ({ next }), {})';
  const { edit } = await start({ [FILE]: script(setup, 'chain') });
  expect(await edit(...ADD_BACKEND)).toMatchObject({
    accepted: true,
    warnings: [
      { message: expect.stringContaining('"mine" uses more code and data than a reload can compare') },
    ],
  });
});

import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  rmSync,
  symlinkSync,
  truncateSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterEach, beforeEach, expect, it } from 'vitest';
import { limits } from '../../core/config/limits.ts';
import { Flag, NONE, Stage } from '../../core/forward/constants.ts';
import { UserError } from '../../platform/errors.ts';
import { evaluateBundle } from './evaluate.ts';
import { readConfigSource } from './load.ts';

const conntrack = () => 'tracked';
const modules = {
  'maglev-lb': { defineConfig: (config) => config, offset: 14, NONE, Flag, Stage },
  'maglev-lb/plugins': { conntrack },
};
const home = process.cwd();
let folder: string;

beforeEach(() => {
  folder = mkdtempSync(join(tmpdir(), 'maglev config é%-'));
  process.chdir(folder);
});

afterEach(() => {
  process.chdir(home);
  rmSync(folder, { recursive: true });
});

/** Writes the files and reads the first. They get an old date, so that the reader does not wait for more. */
function load(files) {
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(name), { recursive: true });
    writeFileSync(name, content);
    utimesSync(name, 1e9, 1e9);
  }
  return readConfigSource(Object.keys(files)[0], modules);
}

const esm = "import { defineConfig } from 'maglev-lb';\nexport default defineConfig({ mtu: 1500 });";
const cjs = "module.exports = require('maglev-lb').defineConfig({ mtu: 1500 });";

it.each([
  ['a.ts', `${esm} type Unused = number;`],
  ['a.mts', esm],
  ['a.cts', cjs],
  ['a.js', esm],
  ['a.js', cjs],
  ['a.mjs', `#!/usr/bin/env node\n${esm} import.meta.url;`],
  ['a.cjs', cjs],
  ['a.cjs', 'exports.__esModule = true; exports.default = { mtu: 1500 };'],
  ['a.ts', 'export default Promise.resolve({ mtu: 1500 });'],
  ['a.ts', Buffer.from(`\ufeff${esm}`, 'utf16le')],
  ['A.TS', esm],
  ['a.json', '{"mtu": 1500}'],
  ['package.json', '{"mtu": 1500}'],
  ['a.yaml', 'mtu: 1500'],
  ['a.yml', Buffer.from('\ufeffmtu: 1500', 'utf16le')],
])('reads %s (%#)', async (file, content) => {
  const { data, ...source } = await load({ [file]: content });
  expect(data).toEqual({ mtu: 1500 });
  expect(source).toMatchObject({ file, path: join(folder, file) });
});

it('bundles files, packages and built-ins, so that the bytes alone give the config again', async () => {
  const { data, bundle, path } = await load({
    'a.ts': `import { basename } from 'node:path';
      import { fromPackage } from 'some-plugin';
      import list from './list.json';
      import { url } from './lib/b.js';
      const __filename = basename(import.meta.filename);
      const { sep } = await import('path');
      export default { fromPackage, list, url, sep, __filename };`,
    'lib/b.ts': 'export const url: string = import.meta.url;',
    'list.json': '\ufeff[1]',
    'tsconfig.json': 'broken',
    'node_modules/some-plugin/index.js':
      "exports.fromPackage = [require('maglev-lb/plugins').conntrack, require('path').basename(__dirname)];",
    'node_modules/maglev-lb/plugins.js': 'throw new Error("another copy")',
  });
  const url = pathToFileURL('lib/b.ts').href;
  expect(data).toEqual({
    fromPackage: [conntrack, 'some-plugin'],
    list: [1],
    url,
    sep: '/',
    __filename: 'a.ts',
  });
  for (const name of ['a.ts', 'lib', 'node_modules']) rmSync(name, { recursive: true });
  expect(await evaluateBundle(bundle, path, modules)).toEqual(data);
});

it('inlines constants and binds our exports to plain variables', async () => {
  const { data } = await load({
    'a.ts': `import { offset } from 'maglev-lb';
      import * as plugins from 'maglev-lb/plugins';
      import { size } from './b.ts';
      export default { tap: (i) => plugins.conntrack(i * offset, size) };`,
    'b.ts': 'export const size = 20;',
  });
  expect(String(data.tap)).toMatch(/^\(i\) => \w+\(i \* 14, 20\)$/);
});

it('inlines the members of our enums, also in a package', async () => {
  const { data } = await load({
    'a.ts': "export { default } from 'plugin';",
    'node_modules/plugin/index.js': `import { Flag, NONE, Stage } from 'maglev-lb';
      export default { tap: (i) => [i & Flag.portless, Stage.lookup, NONE], flags: Flag };`,
  });
  expect(String(data.tap)).toBe(
    `(i) => [i & ${Flag.portless} /* portless */, ${Stage.lookup} /* lookup */, -1]`,
  );
  expect(data.flags).toEqual(Flag);
});

it('sees a change to an imported file', async () => {
  await load({ 'a.ts': "export { default } from './b.ts';", 'b.ts': 'export default { mtu: 1 };' });
  writeFileSync('b.ts', 'export default { mtu: 2 };');
  expect((await readConfigSource('a.ts', modules)).data).toEqual({ mtu: 2 });
});

it('resolves imports beside the target of a link', async () => {
  await load({ 'real/a.ts': "export { default } from './b.ts';", 'real/b.ts': esm });
  symlinkSync('real/a.ts', 'link.ts');
  expect((await readConfigSource('link.ts', modules)).data).toEqual({ mtu: 1500 });
});

it.each([
  [/^a\.ts:2: Expected identifier/, { 'a.ts': '\nconst = 1;' }],
  [/^a\.ts:3: boom$/, { 'a.ts': 'type A = 1;\n\nthrow new Error("boom");' }],
  [/^a\.ts: boom$/, { 'a.ts': 'throw "boom";' }],
  [/^a\.ts:2: ENOENT/, { 'a.ts': 'import fs from "node:fs";\nexport default fs.readFileSync("none");' }],
  [
    /^lib\/b\.ts:2: nope is not defined$/,
    { 'a.ts': 'import "./lib/b.ts";', 'lib/b.ts': 'await 1;\nnope();' },
  ],
  [/^b\.ts:1: is not UTF-8/, { 'a.ts': 'import "./b.ts";', 'b.ts': Buffer.from('"é";', 'latin1') }],
  [/^a\.ts:1: Could not resolve "none"\. Check/, { 'a.ts': 'import "none";' }],
  [/^a\.ts:1: .*Did you mean "maglev-lb\/plugins"\?$/, { 'a.ts': 'import "maglev-lb/plugin";' }],
  [/^a\.ts:1: .*"conntrack"\?$/, { 'a.ts': 'import { contrack } from "maglev-lb/plugins"; contrack();' }],
  [/^a\.ts:2: Duplicate key "www"/, { 'a.ts': 'export default { www: 1,\nwww: 2 };' }],
  [/^a\.ts: has no default export/, { 'a.ts': 'export const config = {};' }],
  [/^a\.ts: is empty/, { 'a.ts': '' }],
  [/^a\.toml: cannot tell the format/, { 'a.toml': 'a = 1' }],
])('says %s', async (message, files) => {
  const error = await load(files).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(UserError);
  expect(error.message).toMatch(message);
  expect(error.message).not.toContain('\n');
});

it('refuses what is missing, is no file or is too large', async () => {
  await expect(readConfigSource('none.ts', modules)).rejects.toThrow('none.ts: no such file');
  await expect(readConfigSource('.', modules)).rejects.toThrow('is a folder');
  writeFileSync('big.json', '');
  truncateSync('big.json', limits.configBytes + 1);
  await expect(readConfigSource('big.json', modules)).rejects.toThrow('limit of 64 MiB');
});

it('searches the working directory alone, and does not pass over an empty file', async () => {
  await load({ 'maglev.config.yaml': 'mtu: 1', 'below/x': '' });
  expect((await readConfigSource(undefined, modules)).file).toBe('maglev.config.yaml');
  writeFileSync('maglev.config.ts', '');
  await expect(readConfigSource(undefined, modules)).rejects.toThrow('maglev.config.ts: is empty');
  process.chdir('below');
  await expect(readConfigSource(undefined, modules)).rejects.toThrow('No maglev.config.ts');
});

it('runs no file but the one that was meant', async () => {
  const trap = "require('node:fs').writeFileSync('ran', ''); module.exports = {};";
  const { data } = await load({
    'a.json': '{"$import": "b.cjs"}',
    'b.cjs': trap,
    '.config/config.cjs': trap,
  });
  expect(data).toEqual({ $import: 'b.cjs' });
  expect(existsSync('ran')).toBe(false);
});

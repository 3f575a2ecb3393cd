// Installs the package outside the checkout, and uses it as the docs say.
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { packageRoot } from '../../platform/package-root.ts';
import { scratchFolder } from '../../testing/scratch.ts';
import { brokenLinksOf } from './support/links.ts';
import { blocksOf } from './support/markdown.ts';
import { copyCheckout, node24, shell } from './support/package.ts';

// An install fetches packages when npm's cache is cold.
vi.setConfig({ testTimeout: 600_000, hookTimeout: 600_000 });

const scratch = scratchFolder();
const repository = join(scratch, 'repository');
const tarball = join(scratch, 'maglev-lb.tgz');
const TSC = join(packageRoot, 'node_modules', '.bin', 'tsc');
let newNode: string;

beforeAll(async () => {
  await copyCheckout(repository);
  await shell('npm pack && mv maglev-lb-*.tgz "$1"', repository, { args: [tarball] });
  newNode = await node24();
});

/** Installs into an empty folder, or into a global prefix beside it. */
async function install({ from, global, node }) {
  const home = join(scratch, `${from} ${global ? 'global' : 'local'}`);
  const [folder, prefix] = [join(home, 'work'), join(home, 'prefix')];
  mkdirSync(folder, { recursive: true });
  const bin = global ? join(prefix, 'bin') : join(folder, 'node_modules', '.bin');
  const path = node === 24 ? [bin, newNode] : [bin];
  const run = (script, cwd = '.', args = []) => shell(script, join(folder, cwd), { path, args });
  if (node === 24) expect(await run('node --version')).toMatch(/^v24\./);
  const what = from === 'git' ? [`git+file://${repository}`] : ['--ignore-scripts', tarball];
  await run('npm install "$@"', '.', [...what, ...(global ? ['-g', '--prefix', prefix] : ['--prefix', '.'])]);
  const write = (file, text) => writeFileSync(join(folder, file), text);
  return { folder, run, write };
}

/** Runs the steps that a command has printed. */
function followSteps({ run }, printed) {
  return run(printed.match(/^ {2}.*/gm).join('\n'));
}

/** The tutorial ends with its command in the lab, and that command's output. */
function tutorialBlocks() {
  const blocks = blocksOf('docs/extend/writing-a-stage.md');
  return blocks.slice(0, blocks.findLastIndex(({ code }) => code.startsWith('maglev lab')) + 2);
}

async function followTutorial({ run, write }) {
  let cwd = '.';
  let output = '';
  let checked = 0;
  for (const { language, code, file } of tutorialBlocks()) {
    if (language === 'sh') {
      output = await run(code, cwd);
      cwd = /^cd (.*)/m.exec(code)?.[1] ?? cwd;
      if (code.includes('maglev test')) expect(output).toMatch(/pass 1\n/);
    } else if (file) {
      write(join(cwd, file), code);
    } else {
      expect(output).toBe(code);
      checked++;
    }
  }
  expect(checked).toBe(1);
}

test('the tarball holds the types, the schema and every C source, and no tests', async () => {
  const files = (await shell('tar -tzf "$1"', scratch, { args: [tarball] }))
    .replaceAll('package/', '')
    .split('\n');
  const sources = (await shell("git ls-files '*.[ch]' ':!dev' ':!plugins/*/dev/*'", repository))
    .trim()
    .split('\n');
  expect(files).toEqual(expect.arrayContaining([...sources, 'dist/types/index.d.ts', 'dist/schema.json']));
  expect(
    files.filter((file) => /\.test\.|(^|\/)dev\/(?!scripts\/prepare)|fixtures|test-support/.test(file)),
  ).toEqual([]);
});

test('every relative link in the packed docs leads to something in the package', async () => {
  const files = await shell('tar -xvzf "$1" --exclude=node_modules', scratch, { args: [tarball] });
  const packedPages = files.match(/(?<=^package\/).*\.md$/gm);
  expect(packedPages).toEqual(
    expect.arrayContaining(['README.md', 'docs/operate/deployment.md', 'platform/linux/README.md']),
  );
  const broken = packedPages.flatMap((page) =>
    brokenLinksOf(join(scratch, 'package'), page).map((link) => ({ page, ...link })),
  );
  expect(broken).toEqual([]);
});

test("in a checkout, npm's own install does not build", async () => {
  const built = join(repository, 'dist', 'maglev.js');
  writeFileSync(built, 'untouched');
  await shell('npm_command=ci npm_config_local_prefix="$PWD" node dev/scripts/prepare.mjs', repository);
  expect(readFileSync(built, 'utf8')).toBe('untouched');
});

describe('from the tarball into a folder, with install scripts off', () => {
  let site;
  beforeAll(async () => {
    site = await install({ from: 'tarball', global: false });
  });

  test("the tutorial's plugin acts on live traffic", async () => {
    await followTutorial(site);
    // The hash alone would have placed those flows otherwise.
    const config = readFileSync(join(site.folder, 'pin/maglev.config.ts'), 'utf8');
    site.write('pin/maglev.config.ts', config.replace('plugins:', "disable: ['pin'], plugins:"));
    const [command, pinned] = tutorialBlocks().slice(-2);
    expect(await site.run(command.code, 'pin')).not.toBe(pinned.code);
    site.write('pin/maglev.config.ts', config);
  });

  test('a plugin works as an npm package, with its own copies of zod and maglev-lb', async () => {
    await site.run('maglev init --plugin low-ports && cd low-ports && npm pack');
    const plugin = 'app/node_modules/maglev-plugin-low-ports';
    await site.run(
      `mkdir -p ${plugin}/node_modules
       tar -xzf low-ports/*.tgz -C ${plugin} --strip-components 1
       cp -rl node_modules/zod node_modules/maglev-lb ${plugin}/node_modules
       sed -i "s/schemas, z } from 'maglev-lb';/} from 'maglev-lb'; import { z } from 'zod';/; s/schemas.port/z.int()/" ${plugin}/index.ts
       sed "s|./index.ts|maglev-plugin-low-ports|" low-ports/maglev.config.ts >app/maglev.config.ts
       sed "s/below/bellow/" app/maglev.config.ts >app/wrong.ts
       cp low-ports/index.test.ts app`,
    );
    expect(await site.run('maglev test', 'app')).toMatch(/pass 1\n/);
    await expect(site.run('maglev check wrong.ts', 'app')).rejects.toThrow(
      'Did you mean "below"? (plugin "low-ports")',
    );
  });

  test("the packed types know the plugins' keys, and catch misspellings", async () => {
    await site.run('maglev init --plugin typed && cp node_modules/maglev-lb/examples/*.ts typed');
    // This project has an entry point to itself, so that no other can bring the types.
    site.write(
      'typed/alone.json',
      '{ "extends": "./tsconfig.json", "compilerOptions": { "skipLibCheck": false }, "files": ["keys.ts"] }',
    );
    site.write(
      'typed/keys.ts',
      `import { defineConfig, definePlugin, z } from 'maglev-lb';
       declare module 'maglev-lb' { interface VipKeys { priority?: number } }
       const www = { address: '203.0.113.10', port: 80, pools: ['web'] };
       const mine = definePlugin({
         name: 'mine',
         options: z.object({ below: z.number() }),
         // @ts-expect-error
         control: ({ hooks }) => hooks.bild,
         // @ts-expect-error
         forward: ({ hooks }) => hooks.clasify,
       });
       // @ts-expect-error
       mine({ below: 1, bellow: 1 });
       defineConfig({
         pools: { web: { backends: [{ address: '::1', serverId: '01' }], checks: [{ type: 'http', path: '/' }] } },
         vips: {
           good: { ...www, tableSize: 251, encap: 'gue', fragments: true, priority: 1 },
           // @ts-expect-error
           key: { ...www, tablesize: 251 },
           // @ts-expect-error
           value: { ...www, encap: 'vxlan' },
         },
       });`,
    );
    for (const { file, code } of blocksOf('docs/extend/writing-a-stage.md'))
      if (file) site.write(`typed/${file}`, code);
    site.write(
      'typed/options.ts',
      `import { conntrack } from 'maglev-lb/plugins';
       conntrack({ capacity: 1 });
       // @ts-expect-error
       conntrack({ capcity: 1 });`,
    );
    expect(await site.run('"$1" -p alone.json && "$1" -p . --declaration', 'typed', [TSC])).toBe('');
  });

  test('maglev init points an editor at the schema, and never overwrites', async () => {
    await site.run('mkdir data && cd data && maglev init --format json');
    const read = () => readFileSync(join(site.folder, 'data/maglev.config.json'), 'utf8');
    const before = read();
    expect(existsSync(join(site.folder, 'data', JSON.parse(before).$schema))).toBe(true);
    await expect(site.run('maglev init', 'data')).rejects.toThrow('maglev.config.json exists already');
    await expect(site.run('maglev init --plugin data')).rejects.toThrow('data exists already');
    await expect(site.run('maglev init --plugin ../up', 'data')).rejects.toThrow('cannot name a plugin');
    expect([read(), readdirSync(join(site.folder, 'data'))]).toEqual([before, ['maglev.config.json']]);
  });
});

test.concurrent("from a git URL into a folder, on Node 24, the tutorial's plugin acts on live traffic", async () => {
  await followTutorial(await install({ from: 'git', global: false, node: 24 }));
});

test.concurrent('from the tarball into a global prefix, a new plugin passes the steps that init prints', async () => {
  const site = await install({ from: 'tarball', global: true });
  const output = await followSteps(site, await site.run('maglev init --plugin my-stage'));
  expect(output).toMatch(/pass 1\n.*Hello from 198\.51\.100\./s);
  expect(await site.run('"$1" -p .', 'my-stage', [TSC])).toBe('');
  await site.run("sed -i 's/< below/> below/' index.ts", 'my-stage');
  await expect(site.run('npm test', 'my-stage')).rejects.toThrow(/my-stage\/index\.test\.ts:12\b.*fail 1\n/s);
});

test.concurrent('from a git URL into a global prefix, on Node 24, a new config serves traffic', async () => {
  const site = await install({ from: 'git', global: true, node: 24 });
  expect(await followSteps(site, await site.run('maglev init'))).toMatch(/^Hello from /);
});

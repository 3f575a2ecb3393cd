// Holds the manual and the JSON Schema to the code.
import { mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import Ajv from 'ajv';
import { describe, expect, test } from 'vitest';
import { configTemplate } from '../../cli/templates.ts';
import { packageRoot } from '../../platform/package-root.ts';
import { catalogue } from '../../plugins/built-in.ts';
import { loadConfig } from '../../plugins/load.ts';
import { scratchFolder } from '../../testing/scratch.ts';
import { schema } from '../scripts/schema.ts';
import { blocksOf, pages } from './support/markdown.ts';
import { deletedPlugins } from './support/recorded-api.ts';
import { writeSettled } from './support/settled-file.ts';

const scratch = scratchFolder();

const ajv = new Ajv({ strict: false });
const validate = ajv.compile(JSON.parse(JSON.stringify(schema)));
const schemaErrors = (data) => (validate(data) ? '' : ajv.errorsText(validate.errors));

/** The block as a whole config. A page may show only a plugin's definition, or only its call. */
function configIn({ language, code, file }) {
  if (language === 'yaml' || language === 'json') return /^\s*"?vips"?:/m.test(code) ? code : undefined;
  if (language !== 'ts') return undefined;
  if (code.includes('export default')) return code;
  if (file || !code.includes("from 'maglev-lb") || code.includes('maglev-lb/testing')) return undefined;
  const call = /^\w+\(.*\)(?=;\n$)/ms;
  const plugin = call.exec(code)?.[0] ?? '';
  return `${code.replace(call, '')}\nexport default { pools: {}, vips: {}, plugins: [${plugin}] };`;
}

/** By `use`, by a call, or by the key that bears its name. */
const usesDeletedPlugin = (config) =>
  deletedPlugins.some((name) => new RegExp(`use"?: *['"]?${name}\\b|\\b${name}(\\(|"?:)`).test(config));

const examples = pages.flatMap((page) => {
  const blocks = blocksOf(page);
  return blocks
    .map((block) => ({ ...block, blocks, config: configIn(block) }))
    .filter(({ config }) => config && !usesDeletedPlugin(config));
});

/** A script's config as JSON would hold it, if it uses only our plugins. */
function asData(config) {
  const ours = [...catalogue.standard, ...catalogue.optional].map(({ definition }) => definition);
  let isOurs = true;
  const text = JSON.stringify(config, (_, value) => {
    if (!value?.definition) return value;
    isOurs &&= ours.includes(value.definition);
    return { use: value.definition.name, options: value.options };
  });
  return isOurs ? JSON.parse(text) : undefined;
}

async function load(language, text, beside = []) {
  const folder = mkdtempSync(join(scratch, 'page-'));
  for (const { file, code } of beside) if (file) writeFileSync(join(folder, file), code);
  const path = join(folder, `maglev.config.${language}`);
  writeSettled(path, text);
  const { source, config } = await loadConfig(path);
  const data = asData(source.data);
  if (data) expect(schemaErrors(data)).toBe('');
  return config;
}

test('the pages have configs', () => expect(examples.length).toBeGreaterThan(15));

test.each(examples)(
  'the config at $place loads, and fits the schema',
  async ({ language, config, blocks }) => {
    await load(language, config, blocks);
  },
);

test('maglev init writes the same config in each format, and its commented lines work', async () => {
  for (const format of ['ts', 'yaml', 'json']) {
    const text = configTemplate(format, './schema.json');
    const { vips } = await load(format, text);
    expect(vips.map(({ name, members }) => `${name} ${members.length}`)).toEqual(['www 3', 'www6 3']);
    if (format === 'json') continue;
    const { plugins } = await load(format, text.replace(/(\/\/|#) (?=import|checks:|plugins:)/g, ''));
    expect(plugins.map(({ definition }) => definition.name)).toContain('admin');
  }
});

test("the install page lists the system packages that the set-up's own list has", () => {
  const list = readFileSync(join(packageRoot, 'dev/scripts/system-packages.txt'), 'utf8');
  const wanted = list
    .split('[run]')[1]
    .split('[test]')[0]
    .match(/^[a-z][\w+.-]*/gm);
  expect(
    blocksOf('docs/start/install.md')[0]
      .code.trim()
      .split(/[\s\\]+/)
      .slice(3)
      .sort(),
  ).toEqual(wanted.sort());
});

describe('the JSON Schema', () => {
  const vip = (keys) => ({ vips: { www: { address: '203.0.113.10', port: 80, pools: [], ...keys } } });
  const check = (keys) => ({ pools: { web: { checks: [keys] } } });

  test.each([
    [vip({ tablesize: 251 }), vip({ tableSize: 251 })],
    [vip({ encap: 'vxlan' }), vip({ encap: 'GUE' })],
    [{ mtu: 10 }, { mtu: '9000' }],
    [{ port: { interfase: 'eth0' } }, { port: { interface: 'eth0' } }],
    [check({ type: 'tcp', path: '/' }), check({ type: 'http', path: '/' })],
    [{ plugins: [{ use: 'bgp' }] }, { plugins: [{ use: 'conntrack' }] }],
    [
      { plugins: [{ use: 'conntrack', options: { capcity: 5 } }] },
      { plugins: [{ use: 'conntrack', options: { capacity: 5 } }] },
    ],
  ])('refuses %j', (bad, good) => {
    expect(schemaErrors({ pools: {}, vips: {}, ...bad })).not.toBe('');
    expect(schemaErrors({ pools: {}, vips: {}, ...good })).toBe('');
  });
});

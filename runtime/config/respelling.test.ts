import { expect, test } from 'vitest';
import { catalogue } from '../../plugins/built-in.ts';
import { configKey, definePlugin, schemas, z } from '../api.ts';
import { formatProblem } from './problems.ts';
import { resolveConfig } from './resolve.ts';
import { parseAside, parseConfigText } from './text.ts';

function resolve(data, optional = catalogue.optional) {
  const { config, warnings } = resolveConfig({ file: 'c', data }, { catalogue: { ...catalogue, optional } });
  return { config, warnings: warnings.map((warning) => formatProblem('c', warning)) };
}

const read = (text) => resolve(parseConfigText(text));
const yamlWith = (keys) =>
  `pools:\n  web:\n    backends:\n      - address: 10.0.0.1\n        ${keys}\nvips: {}\n`;
const jsonWith = (keys) => `{"pools": {"web": {"backends": [{"address": "10.0.0.1", ${keys}}]}}, "vips": {}}`;
const backendOf = ({ config }) => config.pools.get('web').backends[0];
const warning = (path, written, name) =>
  `c: ${path}: is written without quotes, so it is read as "${name}". Quote it: "${name}" changes nothing, and "${written}" is taken as written`;

const inBoth = [
  ['1.10', '1.1'],
  ['1.0', '1'],
  ['1e3', '1000'],
  ['-0', '0'],
  ['12345678901234567891', '12345678901234567000'],
];
const inYaml = [...inBoth, ['0x10', '16'], ['0o17', '15'], ['+1', '1'], ['True', 'true']];

test.each([
  ...inYaml.map(([written, name]) => ['YAML', written, name, yamlWith(`name: ${written}`)]),
  ...inBoth.map(([written, name]) => ['JSON', written, name, jsonWith(`"name": ${written}`)]),
])('in %s, the name %s is hashed as %s, with a warning', (_, written, name, text) => {
  const result = read(text);
  expect(backendOf(result).name).toBe(name);
  expect(result.warnings).toEqual([warning('pools.web.backends[0].name', written, name)]);
});

test.each([...inYaml, ['Null', 'null'], ['~', 'null']])(
  'the key %s names the pool %s, with a warning',
  (written, name) => {
    for (const pools of [
      `\n  ${written}: {}\n  b: {}`,
      `\n  b: {}\n  ${written}:\n    backends: []`,
      `{ ${written}: {} }`,
    ]) {
      const { config, warnings } = read(`pools: ${pools}\nvips: {}`);
      expect(config.pools.has(name)).toBe(true);
      expect(warnings).toEqual([
        expect.stringContaining(`Quote it: "${name}" changes nothing, and "${written}"`),
      ]);
    }
  },
);

test.each(['010', 'true', 'no', '7', '1.5', '"1.10"', "'1e3'"])(
  '%s is the name as written, and needs no warning',
  (written) => {
    const name = written.replace(/["']/g, '');
    const [asValue, asKey] = [yamlWith(`name: ${written}`), `pools: { ${written}: {} }\nvips: {}`].map(read);
    expect([backendOf(asValue).name, ...asKey.config.pools.keys()]).toEqual([name, name]);
    expect([...asValue.warnings, ...asKey.warnings]).toEqual([]);
  },
);

test('a number may be written in any way where a number is wanted', () => {
  const result = read(`${yamlWith('weight: 2.0')}hashSeed: 0xff\nmtu: 9e3\ncpus: [0x1]\ndisable: ~\n`);
  expect([backendOf(result).weight, result.config.hashSeed, result.config.mtu]).toEqual([2, 255, 9000]);
  expect(result.warnings).toEqual([]);
});

test('references, aliases and merged keys are each warned of where they stand', () => {
  const { warnings } = read(`
    pools:
      "1.1": { backends: [&one { address: 10.0.0.1, name: &name 2.50 }] }
      b: { backends: [{ <<: *one }], pools: [1.10] }
      c: { backends: [{ address: 10.0.0.1, name: *name }] }
    vips: {}`);
  expect(warnings).toEqual([
    warning('pools["1.1"].backends[0].name', '2.50', '2.5'),
    warning('pools.b.backends[0].name', '2.50', '2.5'),
    warning('pools.b.pools[0]', '1.10', '1.1'),
    warning('pools.c.backends[0].name', '2.50', '2.5'),
  ]);
});

test('the data holds plain values wherever they stand', () => {
  const text = 'a: [1.10, [1e3: 0x10], { __proto__: True }]\n? 2.0\n: ~\n--- ~';
  expect(JSON.stringify(parseConfigText(text))).toBe('{"2":null,"a":[1.1,[{"1000":16}],{"__proto__":true}]}');
  expect(parseConfigText('1.10')).toBe(1.1);
});

test('two keys that become one are an error that says to quote them', () => {
  expect(() => read('pools:\n  1.1: {}\n  1.10: {}')).toThrow(/^config:3: duplicate key "1.10".* quote keys/);
});

test('a long text, which another thread parses, gets the warning too', async () => {
  const data = await parseAside(`${yamlWith('name: 1.10')}#${'-'.repeat(2 ** 19)}`);
  expect(resolve(data).warnings).toEqual([warning('pools.web.backends[0].name', '1.10', '1.1')]);
});

test("plugins' keys and options are warned of too", () => {
  const racks = definePlugin({
    name: 'racks',
    keys: [configKey('backend', 'rack', schemas.name.default('none'))],
    options: z.object({ assignment: z.record(z.string(), schemas.name) }),
    control() {},
  });
  const data = parseConfigText(
    `${yamlWith('rack: 10e2')}plugins: [{ use: racks, options: { assignment: { 1.10: 2.50 } } }]`,
  );
  expect(resolve(data, [racks]).warnings).toEqual([
    warning('plugins[0].options.assignment["1.1"]', '1.10', '1.1'),
    warning('plugins[0].options.assignment["1.1"]', '2.50', '2.5'),
    warning('pools.web.backends[0].rack', '10e2', '1000'),
  ]);
});

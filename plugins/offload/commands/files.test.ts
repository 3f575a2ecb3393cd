import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readDataFile } from '../../../runtime/config/data-file.ts';
import { scratchFolder } from '../../../testing/scratch.ts';
import { IF_EMPTY, resolveTopology, resolveTraffic } from './files.ts';

const folder = scratchFolder();
const good = { switches: { a: null, b: {} }, links: [{ between: ['a', 'b'], capacity: '1G' }], ingress: 'a' };

function errorsOf(read) {
  try {
    read();
  } catch (error) {
    return error.message.split('\n');
  }
}

function saved(name, content) {
  writeFileSync(join(folder, name), content);
  return readDataFile(join(folder, name), IF_EMPTY);
}

test("tables come from the switch, then the file's defaults, then ours", () => {
  const switches = { a: { tables: { host: 5 } }, b: { offload: false } };
  const topology = resolveTopology({ ...good, tables: { tunnel: '9' }, switches }, 't');
  expect(topology.switches.map(({ tables }) => tables)).toEqual([
    { host: 5, ecmp: 4096, tunnel: 9 },
    { host: 0, ecmp: 0, tunnel: 0 },
  ]);
  expect(resolveTopology(good, 't').switches[0].tables).toEqual({ host: 16_384, ecmp: 4096, tunnel: 512 });
});

test('every error in a topology comes at once, with its key path', () => {
  const data = {
    link: [],
    switches: { spine: { tables: { ecmp: -1 } }, rack: { backends: ['10.0.0.1/8'] } },
    links: [
      { between: ['spine', 'rakc'], capacity: 40 },
      { between: ['rack', 'rack'], capacity: '1G' },
      { between: ['rack'] },
    ],
    ingress: { spine: 'x', edge: 1 },
  };
  const errors = errorsOf(() => resolveTopology(data, 't.yaml'));
  expect(errors.map((line) => line.split(': ')[1])).toEqual([
    'link',
    'switches.spine.tables.ecmp',
    'switches.rack.backends[0]',
    'links[0].capacity',
    'links[0].between[1]',
    'links[1].between',
    'links[2].capacity',
    'links[2].between',
    'ingress.spine',
    'ingress.edge',
  ]);
  expect(errors).toContain('t.yaml: links[0].between[1]: no switch named "rakc". Did you mean "rack"?');
});

test.each([
  [[], 't: must be an object'],
  [{}, 'switches: is missing'],
  [{ ...good, switches: {}, links: [] }, 'switches: is empty'],
  [{ ...good, links: [] }, 'switches.b: has no path to "a"'],
  [{ ...good, ingress: { a: 0 } }, 'ingress: lets no traffic in'],
  [{ ...good, ingress: undefined }, 'ingress: is missing'],
  [{ ...good, links: Array(32_769).fill(good.links[0]) }, 'links: past the limit of 32,768'],
  [{ ...good, switches: { ...Array(4097).fill(null) } }, 'switches: past the limit of 4,096'],
])('bad topology %#', (data, message) => {
  expect(() => resolveTopology(data, 't')).toThrow(message);
});

test('traffic has a rate, and may enter elsewhere', () => {
  const read = (data) =>
    resolveTraffic(
      data,
      'f',
      resolveTopology(good, 't'),
      new Map([
        ['www', 0],
        ['api', 0],
      ]),
    );
  expect(Object.fromEntries(read({ www: '1k', api: { rate: '2k', ingress: { a: 1, b: 3 } } }))).toEqual({
    www: { rate: 1000 },
    api: {
      rate: 2000,
      ingress: new Map([
        [0, 0.25],
        [1, 0.75],
      ]),
    },
  });
  expect(errorsOf(() => read({ wwx: '1k', api: { ingress: ['c'] } }))).toEqual([
    'f: wwx: no VIP named "wwx". Did you mean "www"?',
    expect.stringContaining('f: api.rate: is missing'),
    expect.stringContaining('f: api.ingress[0]: no switch named "c"'),
  ]);
});

test('files are read as configs are', async () => {
  expect(await saved('a.YML', Buffer.from('\ufeffwww: 1G\r\n', 'utf16le'))).toEqual({ www: '1G' });
  await expect(saved('b.json', '{"a": 1,\n"a": 2}')).rejects.toThrow(/b\.json:2/);
  await expect(saved('c.yaml', ' \n')).rejects.toThrow(/is empty\. plugins\/offload\/PLANNING\.md/);
  await expect(saved('d.ts', 'a: 1')).rejects.toThrow(/cannot tell the format/);
  const levels = Array.from({ length: 30 }, (_, i) => `a${i + 1}: &a${i + 1} [*a${i}, *a${i}]`);
  await expect(saved('e.yaml', ['a0: &a0 [1]', ...levels].join('\n'))).rejects.toThrow(/4,194,304/);
});

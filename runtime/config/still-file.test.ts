// The pauses here are the input: they are those of a slow writer.
import { appendFileSync, mkdtempSync, renameSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { expect, test, vi } from 'vitest';
import { scratchFolder } from '../../testing/scratch.ts';
import { readConfigSource } from './load.ts';
import { readNamedFile } from './named-file.ts';

const scratch = scratchFolder();
const pathOf = (name) => join(mkdtempSync(join(scratch, 'case-')), name);
const dataIn = async (path) => (await readConfigSource(path, {})).data;

function writeLongAgo(path, text) {
  writeFileSync(path, text);
  utimesSync(path, 1e9, 1e9);
}

/** Writes the first piece at once, and each of the others after a pause. */
async function writeSlowly(path, [first, ...rest], pause) {
  writeFileSync(path, first);
  for (const piece of rest) {
    await setTimeout(pause);
    appendFileSync(path, piece);
  }
}

test.concurrent.for([
  ['YAML that is cut in an address', 'c.yaml', ['to: 10.0.0.10', '4\n'], 600],
  ['YAML that is cut after a line', 'c.yml', ['to: >-\n', '  10.0.0.104\n'], 250],
  ['YAML that comes a byte at a time', 'c.yaml', [...'to: 10.0.0.104\n'], 100],
  ['a file that is empty at first', 'c.json', ['', '{"to": "10.0.0.104"}'], 600],
  ['JSON', 'c.json', ['{"to": "10.0.0.10', '4"}'], 50],
  ['a script', 'c.cjs', ['exports.to = "10.0.0.10"', ' + 4'], 50],
])('%s is read whole', async ([, name, pieces, pause]) => {
  const path = pathOf(name);
  const [, data] = await Promise.all([writeSlowly(path, pieces, pause), dataIn(path)]);
  expect(data).toEqual({ to: '10.0.0.104' });
});

test.concurrent.for([
  ['part.ts', `export default '${'-'.repeat(10)}'${" + '-'".repeat(10)}`.split(/(?= \+)/)],
  ['part.json', [...`"${'-'.repeat(20)}"`]],
  ['part.txt', [...'-'.repeat(20)]],
])('%s, which a script imports, is read whole', async ([name, pieces]) => {
  const path = pathOf('c.ts');
  writeLongAgo(path, `export { default } from './${name}';`);
  const [, data] = await Promise.all([writeSlowly(join(path, '..', name), pieces, 50), dataIn(path)]);
  expect(data).toBe('-'.repeat(20));
});

test.concurrent('half a file that a whole one replaces is not taken', async () => {
  const path = pathOf('c.yaml');
  writeFileSync(path, 'to: 10.0.0.10');
  const data = dataIn(path);
  await setTimeout(100);
  writeFileSync(`${path}.new`, 'to: 10.0.0.104\n');
  renameSync(`${path}.new`, path);
  expect(await data).toEqual({ to: '10.0.0.104' });
});

test.concurrent('a file that is renamed into place again and again is read all the same', async () => {
  const path = pathOf('c.json');
  const replace = () => {
    writeFileSync(`${path}.new`, '{"mtu": 1500}');
    renameSync(`${path}.new`, path);
  };
  replace();
  const replacing = setInterval(replace, 20);
  expect(await dataIn(path).finally(() => clearInterval(replacing))).toEqual({ mtu: 1500 });
});

test.concurrent('a file that is dated in the future is read', async () => {
  const path = pathOf('c.json');
  writeFileSync(path, '{"mtu": 1500}');
  utimesSync(path, Date.now() / 1000 + 3600, Date.now() / 1000 + 3600);
  expect(await dataIn(path)).toEqual({ mtu: 1500 });
});

test('a file that never rests is refused, with advice', async ({ onTestFinished }) => {
  const path = pathOf('c.yaml');
  writeFileSync(path, 'mtu: 1500\n');
  const now = performance.now.bind(performance);
  const began = now();
  // The clock runs fast, to spare the test the 10 s.
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => began + 20 * (now() - began));
  const writing = setInterval(() => appendFileSync(path, '#\n'), 5);
  onTestFinished(() => [clearInterval(writing), clock.mockRestore()]);
  await expect(dataIn(path)).rejects.toThrow(
    /c\.yaml: is still being written after 10 s.*rename it into place/,
  );
});

test('a file that has been still is read with no wait', async ({ onTestFinished }) => {
  const path = pathOf('c.yaml');
  writeLongAgo(path, 'mtu: 1500');
  // Any wait would never end by a clock that stands.
  const clock = vi.spyOn(performance, 'now').mockReturnValue(performance.now());
  onTestFinished(() => clock.mockRestore());
  expect(await dataIn(path)).toEqual({ mtu: 1500 });
  expect(readNamedFile(path, 'token file').toString()).toBe('mtu: 1500');
});

test('a token that is being written is read whole', async () => {
  const path = pathOf('token');
  const writer = new Worker(
    `const { appendFileSync } = require('node:fs');
    for (let i = 0; i < 40; i++) {
      appendFileSync(${JSON.stringify(path)}, 'x');
      if (i === 0) require('node:worker_threads').parentPort.postMessage('begun');
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
    }`,
    { eval: true },
  );
  await new Promise((resolve) => writer.once('message', resolve));
  expect(readNamedFile(path, 'token file').toString()).toBe('x'.repeat(40));
});

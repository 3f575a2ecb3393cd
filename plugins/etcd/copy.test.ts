import { readdirSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { scratchFolder } from '../../testing/scratch.ts';
import { readCopy, writeCopy } from './copy.ts';
import { pack } from './value.ts';

const folder = scratchFolder();

test('a copy replaces the one before, for its owner alone, and leaves no other file', async () => {
  const path = join(folder, 'new', 'copy.json');
  expect(await readCopy(path, 'k')).toBeUndefined();
  for (const revision of [1, 2]) await writeCopy(path, 'k', { revision, value: Buffer.from(`v${revision}`) });
  expect(await readCopy(path, 'k')).toEqual({ revision: 2, value: Buffer.from('v2') });
  expect(statSync(path).mode & 0o777).toBe(0o600);
  expect(readdirSync(join(folder, 'new'))).toEqual(['copy.json']);
});

test('version 1 is read, and a damaged, later or foreign copy is not', async () => {
  const read = (text) => {
    writeFileSync(join(folder, 'copy'), text);
    return readCopy(join(folder, 'copy'), 'k');
  };
  const one = '{"version":1,"key":"k","revision":9,"value":"e30="}';
  expect(await read(one)).toEqual({ revision: 9, value: Buffer.from('{}') });
  for (const text of ['', 'null', one.slice(0, -5)]) await expect(read(text)).rejects.toThrow('damaged');
  await expect(read('{"version":2}')).rejects.toThrow('later version');
  await expect(read(one.replace('"k"', '"other"'))).rejects.toThrow('"other"');
});

test('a value too large for etcd is gzipped', async () => {
  const text = '"10.0.0.1",'.repeat(200_000);
  expect(pack(text).length).toBeLessThan(2 ** 20);
  expect(String(gunzipSync(pack(text)))).toBe(text);
  expect(String(pack('{}'))).toBe('{}');
});

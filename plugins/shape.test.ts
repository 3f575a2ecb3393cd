// Every plugin's folder has the same shape.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { packageRoot } from '../platform/package-root.ts';

const root = join(packageRoot, 'plugins');
const folders = readdirSync(root, { withFileTypes: true })
  .filter((entry) => entry.isDirectory())
  .map(({ name }) => name);
const filesOf = (name) =>
  readdirSync(join(root, name), { recursive: true }).filter((file) => file.endsWith('.ts'));
const read = (name, file) => readFileSync(join(root, name, file), 'utf8');

test('the catalogue lists every folder', () => {
  expect(
    read('.', 'catalogue.ts')
      .match(/(?<=from '\.\/)[^/]+/g)
      .sort(),
  ).toEqual(folders.toSorted());
});

test.each(folders)('%s is defined in index.ts, and has tests beside it', (name) => {
  expect(read(name, 'index.ts')).toContain(`definePlugin({\n  name: '${name}',`);
  expect(filesOf(name).filter((file) => file.endsWith('.test.ts'))).not.toEqual([]);
});

test.each(folders)(
  "%s's README starts with an example and options, and ends with counters and limits",
  (name) => {
    const [title, ...headings] = read(name, 'README.md')
      .replace(/^```.*?^```/gms, '')
      .match(/^##? .*/gm);
    expect([title, ...headings.slice(0, 2), ...headings.slice(-2)]).toEqual([
      `# ${name}`,
      '## Example',
      '## Options',
      '## Counters',
      '## Limits',
    ]);
  },
);

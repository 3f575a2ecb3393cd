// Every plugin's folder has the same shape.
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { expect, test } from 'vitest';
import { packageRoot } from '../platform/package-root.ts';

const root = join(packageRoot, 'plugins');
const folders = readdirSync(root, { withFileTypes: true })
  .filter((entry) => entry.isDirectory())
  .map(({ name }) => name);
const filesOf = (name) =>
  readdirSync(join(root, name), { recursive: true }).filter((file) => file.endsWith('.ts'));
const read = (name, file) => readFileSync(join(root, name, file), 'utf8');

test.each(['index.ts', 'catalogue.ts'])('%s lists every folder', (file) => {
  expect(
    read('.', file)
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

test.each(folders)('%s reaches the core and other plugins only through their index.ts', (name) => {
  const sources = filesOf(name).filter((file) => !/(\.test|\bfixtures)\.ts$/.test(file));
  const imports = sources.flatMap((file) =>
    (read(name, file).match(/(?<=(?:from |import[ (])')\.[^']+/g) ?? []).map((path) =>
      relative(packageRoot, join(root, name, dirname(file), path)),
    ),
  );
  const allowed = new RegExp(`^(plugins/${name}/|linux/|(core|plugins/[^/]+)/index\\.ts$)`);
  expect(imports.filter((path) => !allowed.test(path))).toEqual([]);
});

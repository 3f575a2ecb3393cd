import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { packageRoot } from '../core/package-root.ts';
import { pages } from './support/markdown.ts';

const proseOf = (page) => readFileSync(join(packageRoot, page), 'utf8').replace(/^```.*?^```/gms, '');

/** Each link within the repository, as a path from its root and an anchor. */
function linksOf(page) {
  const targets = proseOf(page).match(/(?<=\]\()[^)\s]+(?=\))|(?<=<img src=")[^"]+/g) ?? [];
  return targets
    .filter((target) => !/^\w+:/.test(target))
    .map((target) => target.split('#'))
    .map(([path, anchor]) => ({ path: path ? join(dirname(page), path) : page, anchor }));
}

const anchorsOf = (page) =>
  proseOf(page)
    .match(/(?<=^#+ ).*/gm)
    .map((heading) =>
      heading
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );

test.each(pages)('every link in %s leads somewhere', (page) => {
  const broken = linksOf(page).filter(
    ({ path, anchor }) =>
      !existsSync(join(packageRoot, path)) || (anchor && !anchorsOf(path).includes(anchor)),
  );
  expect(broken).toEqual([]);
});

test('the README links every page', () => {
  const linked = ['README.md', ...linksOf('README.md').map(({ path }) => path)];
  expect(pages.filter((page) => !linked.includes(page))).toEqual([]);
});

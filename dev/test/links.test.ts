import { expect, test } from 'vitest';
import { packageRoot } from '../../platform/package-root.ts';
import { brokenLinksOf, linksOf } from './support/links.ts';
import { pages } from './support/markdown.ts';

test.each(pages)('every link in %s leads somewhere', (page) => {
  expect(brokenLinksOf(packageRoot, page)).toEqual([]);
});

test("the README or the manual's index links every page", () => {
  const links = ['README.md', 'docs/README.md'].flatMap((page) => linksOf(packageRoot, page));
  const linked = ['README.md', ...links.map(({ path }) => path)];
  expect(pages.filter((page) => !linked.includes(page))).toEqual([]);
});

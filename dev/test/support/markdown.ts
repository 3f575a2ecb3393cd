import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { packageRoot } from '../../../platform/package-root.ts';

const within = (folder: string) =>
  readdirSync(join(packageRoot, folder), { recursive: true }).map((name) => `${folder}/${name}`);

/** The manual, by path from the repository's root. */
export const pages = [
  'README.md',
  ...within('docs'),
  ...within('plugins').filter((path) => path.split('/').length === 3),
].filter((page) => page.endsWith('.md') && existsSync(join(packageRoot, page)));

export const textOf = (page: string) => readFileSync(join(packageRoot, page), 'utf8');

/** The text of the pages that may list a metric. */
export const metricsManual = () =>
  pages
    .filter((page) => /^(docs\/reference\/metrics|plugins\/[^/]+\/README)\.md$/.test(page))
    .map(textOf)
    .join('');

/** The fenced blocks of a page. One that starts with a comment such as `// index.ts` is that file. */
export function blocksOf(page: string) {
  const text = textOf(page);
  return [...text.matchAll(/^```(\w*)\n(.*?)^```$/gms)].map(({ 1: language, 2: code, index }) => ({
    language,
    code,
    file: /^\/\/ ([\w.-]+\.ts)\n/.exec(code)?.[1],
    place: `${page}:${text.slice(0, index).split('\n').length}`,
  }));
}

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

/** The fenced blocks of a page. One that starts with a comment such as `// index.ts` is that file. */
export function blocksOf(page: string) {
  const text = readFileSync(join(packageRoot, page), 'utf8');
  return [...text.matchAll(/^```(\w*)\n(.*?)^```$/gms)].map(({ 1: language, 2: code, index }) => ({
    language,
    code,
    file: /^\/\/ ([\w.-]+\.ts)\n/.exec(code)?.[1],
    place: `${page}:${text.slice(0, index).split('\n').length}`,
  }));
}

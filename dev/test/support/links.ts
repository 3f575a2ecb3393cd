// The relative links of the manual's pages, in a checkout or in an unpacked package.
import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { deletedPlugins } from './recorded-api.ts';

const proseOf = (root, page) => readFileSync(join(root, page), 'utf8').replace(/^```.*?^```/gms, '');

/** Each link, image and link definition, as a path from the root and an anchor. */
export function linksOf(root, page) {
  const targets =
    proseOf(root, page).match(/(?<=\]\()[^)\s]+|(?<= (?:src|href)=")[^"]+|(?<=^\[[^\]]+\]: )\S+/gm) ?? [];
  return targets
    .filter((target) => !/^\w+:/.test(target))
    .map((target) => target.split('#'))
    .map(([path, anchor]) => ({ path: path ? join(dirname(page), path) : page, anchor }));
}

const anchorsOf = (root, page) =>
  proseOf(root, page)
    .match(/(?<=^#+ ).*/gm)
    .map((heading) =>
      heading
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );

const isIntoDeletedPlugin = (path) =>
  deletedPlugins.some((name) => `${path}/`.startsWith(`plugins/${name}/`));

export function brokenLinksOf(root, page) {
  return linksOf(root, page)
    .filter(({ path }) => !isIntoDeletedPlugin(path))
    .filter(
      ({ path, anchor }) =>
        path.startsWith('..') ||
        !existsSync(join(root, path)) ||
        (anchor && !anchorsOf(root, path).includes(anchor)),
    );
}

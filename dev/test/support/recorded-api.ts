// What api-report.txt records. It also tells a built-in plugin that was deleted from a name that is misspelt.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { packageRoot } from '../../../platform/package-root.ts';

/** Each export that a report lists, with its entry point. */
export function exportsIn(report: string) {
  return [...report.matchAll(/^## (maglev-lb\S*)\n\n([\w\n]+)/gm)].flatMap(([, entry, names]) =>
    names.match(/\w+/g).map((name) => ({ entry, name })),
  );
}

const parts = readFileSync(join(packageRoot, 'api-report.txt'), 'utf8')
  .split(/^(?=# Plugin )/m)
  .map((text) => ({ plugin: /^# Plugin (\S+)/.exec(text)?.[1], text }));

const isDeleted = ({ plugin }) => plugin !== undefined && !existsSync(join(packageRoot, 'plugins', plugin));

/** The general part, whose `plugin` is undefined, and that of each plugin that is still there. */
export const recordedParts = parts.filter((part) => !isDeleted(part));

/** The recorded plugins whose whole folder is gone. The manual may go on describing them. */
export const deletedPlugins: string[] = parts.filter(isDeleted).map(({ plugin }) => plugin);

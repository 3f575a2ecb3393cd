// The development tools name no plugin that may be deleted. They look in the folders that are there.
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { packageRoot } from '../platform/package-root.ts';

/** The plugins whose folder has this file, in the order of their names. */
export function pluginsWith(file: string): string[] {
  return readdirSync(join(packageRoot, 'plugins'))
    .filter((name) => existsSync(join(packageRoot, 'plugins', name, file)))
    .sort();
}

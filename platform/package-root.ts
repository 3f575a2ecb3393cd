import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

function findRoot(): string {
  let folder = dirname(fileURLToPath(import.meta.url));
  while (!existsSync(join(folder, 'package.json')) && folder !== '/') folder = dirname(folder);
  return folder;
}

/** The folder of this package, whether the code runs from source or from `dist/`. */
export const packageRoot: string = findRoot();

/** The built `maglev` command. */
export const commandPath: string = join(packageRoot, 'dist', 'maglev.js');

export const version: string = JSON.parse(readFileSync(join(packageRoot, 'package.json'), 'utf8')).version;

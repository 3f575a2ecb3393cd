// The development tools name no plugin that may be deleted. They look in the folders that are there.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { packageRoot } from '../platform/package-root.ts';

/** The plugins whose folder has this file, in the order of their names. */
export function pluginsWith(file: string): string[] {
  return readdirSync(join(packageRoot, 'plugins'))
    .filter((name) => existsSync(join(packageRoot, 'plugins', name, file)))
    .sort();
}

/** The contents of a JSON file in each plugin's folder that has it, by the plugin's name. */
export function jsonOfPlugins(file: string): Record<string, unknown> {
  const read = (name: string): string => readFileSync(join(packageRoot, 'plugins', name, file), 'utf8');
  return Object.fromEntries(pluginsWith(file).map((name) => [name, JSON.parse(read(name))]));
}

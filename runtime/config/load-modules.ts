// Finds and runs the modules that `--plugin` names.
import { statSync } from 'node:fs';
import { realpath } from 'node:fs/promises';
import { isAbsolute, resolve } from 'node:path';
import { UserError } from '../../platform/errors.ts';
import { packageRoot } from '../../platform/package-root.ts';
import { show } from '../../platform/wording.ts';
import { findImport } from './bundle.ts';
import type { HostModules } from './evaluate.ts';
import { readText } from './file.ts';
import { factoriesIn, PLUGIN_EXPORT, type PluginModule } from './plugin-module.ts';
import { fileError } from './problems.ts';
import { loadScript } from './script.ts';

function kindOf(path: string): 'file' | 'folder' | undefined {
  try {
    return statSync(path).isDirectory() ? 'folder' : 'file';
  } catch {
    return undefined;
  }
}

/** A path comes first, then a package of the working directory, then one installed beside this package. */
async function locate(given: string): Promise<string> {
  if (given.trim() === '') throw new UserError('--plugin: is empty. Give a path or the name of a package');
  const here = process.cwd();
  const kind = kindOf(given);
  if (kind === 'file') return realpath(given);
  const isPath = given.startsWith('.') || isAbsolute(given);
  const found =
    (await findImport(resolve(given), here)) ??
    (isPath ? undefined : ((await findImport(given, here)) ?? (await findImport(given, packageRoot))));
  if (found !== undefined) return found;
  const cause = kind
    ? 'this folder has no index.ts, index.js or "main". Name the file'
    : isPath
      ? 'no such file. Check the path'
      : `no such file, and no such package in ${here}. Check the path, or install the package`;
  throw fileError(`--plugin ${given}`, cause);
}

/** Nothing is cached. A module that is named twice loads once. */
export async function loadModules(names: readonly string[], host: HostModules): Promise<PluginModule[]> {
  const modules: PluginModule[] = [];
  const owners = new Map<string, string>();
  for (const file of names) {
    const path = await locate(file);
    if (modules.some((each) => each.path === path)) continue;
    if (!/\.[cm]?[jt]s$/i.test(path))
      throw fileError(`--plugin ${file}`, 'is not a script. Name a TypeScript or JavaScript module');
    const { data, bundle } = await loadScript(
      { file, path, text: await readText(path, file) },
      host,
      PLUGIN_EXPORT,
    );
    const factories = factoriesIn(data, file);
    for (const { name } of factories.map(({ definition }) => definition)) {
      const other = owners.get(name);
      if (other !== undefined)
        throw fileError(file, `${other} has a plugin named ${show(name)} too. Keep one`);
      owners.set(name, file);
    }
    modules.push({ file, path, bundle, factories });
  }
  return modules;
}

import { existsSync, lstatSync, mkdirSync, realpathSync, writeFileSync } from 'node:fs';
import { basename, delimiter, dirname, join, relative, resolve } from 'node:path';
import { Command, Option } from 'commander';
import { messageOf, UserError } from '../platform/errors.ts';
import { print } from '../platform/output.ts';
import { commandPath, packageRoot } from '../platform/package-root.ts';
import { schemas } from '../runtime/config/values.ts';
import { parserOf } from './options.ts';
import { type ConfigFormat, configTemplate, pluginTemplate, SAMPLE_URL } from './templates.ts';

function leadsTo(path: string, target: string): boolean {
  return existsSync(path) && realpathSync(path) === realpathSync(target);
}

/** Where an import from this folder finds this copy of the package, if it does. */
function nearbyPackage(folder = process.cwd()): string | undefined {
  const path = join(folder, 'node_modules', 'maglev-lb');
  if (leadsTo(path, packageRoot)) return path;
  return folder === '/' ? undefined : nearbyPackage(dirname(folder));
}

/** What the user types to run this very command. */
function invocation(): string {
  if (nearbyPackage()) return 'npx maglev';
  // npx and npm scripts put a .bin folder on the path, which the user's shell does not have.
  const folders = (process.env.PATH ?? '').split(delimiter).filter((folder) => basename(folder) !== '.bin');
  if (folders.some((folder) => leadsTo(join(folder, 'maglev'), commandPath))) return 'maglev';
  return `node '${commandPath.replaceAll("'", "'\\''")}'`;
}

/** Writes new files. It fails rather than replace one. */
function writeNew(folder: string, files: Readonly<Record<string, string>>): void {
  try {
    if (folder !== '.') mkdirSync(folder);
    for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text, { flag: 'wx' });
  } catch (error) {
    throw new UserError(`Cannot write in ${resolve(folder)}: ${messageOf(error)}. Try another folder`);
  }
}

async function initConfig(format: ConfigFormat): Promise<string> {
  const { findConfigFile } = await import('../runtime/config/load.ts');
  const existing = findConfigFile();
  if (existing !== undefined) throw new UserError(`${existing} exists already. Edit it, or move it away`);
  const nearby = nearbyPackage();
  const schema = join(nearby ? relative('.', nearby) : packageRoot, 'dist', 'schema.json');
  const file = `maglev.config.${format}`;
  writeNew('.', { [file]: configTemplate(format, nearby ? `./${schema}` : schema) });
  return `Wrote ${file}. Next, try it on a private network:\n\n  ${invocation()} lab -- curl ${SAMPLE_URL}\n`;
}

async function initPlugin(name: string): Promise<string> {
  const { faultOfName } = await import('../runtime/config/definition.ts');
  const { catalogue } = await import('../plugins/built-in.ts');
  const fault = faultOfName(name);
  if (fault !== undefined) throw new UserError(fault);
  if ([...catalogue.standard, ...catalogue.optional].some(({ definition }) => definition.name === name)) {
    throw new UserError(`"${name}" would replace the built-in plugin of that name. Choose another`);
  }
  if (lstatSync(name, { throwIfNoEntry: false })) {
    throw new UserError(`${name} exists already. Choose another name, or move it away`);
  }
  const files = pluginTemplate(name, nearbyPackage() ? undefined : join(packageRoot, 'dist', 'types'));
  writeNew(name, files);
  const maglev = invocation();
  const steps = [`cd ${name}`, `${maglev} test`, `${maglev} lab -- curl ${SAMPLE_URL}`];
  return `Wrote ${Object.keys(files).join(', ')} in ${name}. Next, test it, and try it on a private network:\n\n${steps.map((step) => `  ${step}\n`).join('')}`;
}

export const initCommand: Command = new Command('init')
  .summary('write a first config, or a plugin')
  .description(
    'Write a commented config in the working directory, or a plugin in a new folder. It never overwrites.',
  )
  .addOption(
    new Option('--format <format>', 'ts, yaml or json')
      .argParser(parserOf(schemas.oneOf(['ts', 'yaml', 'json'])))
      .default('ts'),
  )
  .addOption(
    new Option('--plugin <name>', 'write a plugin with a test, in a folder of that name').conflicts('format'),
  )
  .action(async ({ format, plugin }: { format: ConfigFormat; plugin?: string }): Promise<void> => {
    print(await (plugin === undefined ? initConfig(format) : initPlugin(plugin.trim())));
  });

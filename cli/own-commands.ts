// The commands of a user's own plugins: those of `--plugin`, and those that a script config lists.
import type { Command } from 'commander';
import { z } from 'zod';
import type { PluginDefinition } from '../core/plugin.ts';
import { messageOf, pluginFault } from '../platform/errors.ts';
import { plainLog } from '../platform/output.ts';
import { show } from '../platform/wording.ts';
import { ownPluginsIn, readSource } from '../plugins/load.ts';
import { findConfigFile } from '../runtime/config/load.ts';
import { formatProblem, Report } from '../runtime/config/problems.ts';
import { attempt } from '../runtime/config/read.ts';
import { commandsOf } from './plugin-command.ts';

const SCRIPT = /\.[cm]?[jt]s$/i;
/** No other argument is run, since the command may be a mistyped one whose argument is not a config. */
const NAMED_AS_CONFIG = /\.config\.\w+$/i;

const flagSchema = z.strictObject({
  usage: z
    .string()
    .regex(/^(-\w, )?--[a-z][a-z\d-]*( <[^>]+>)?$/, 'must be like "--dry-run" or "--key-file <file>"')
    .refine(
      (usage) => !/(--(plugin|version|help)|^-[Vh],)( |$)/.test(usage),
      'is a flag of maglev itself. Rename it',
    ),
  help: z.string(),
  schema: z
    .instanceof(Object)
    .refine((value) => '_zod' in value, 'must be a zod 4 schema')
    .optional(),
  default: z.string().optional(),
  required: z.boolean().optional(),
  repeatable: z.boolean().optional(),
  conflicts: z.string().optional(),
});

const commandsSchema = z.array(
  z
    .strictObject({
      name: z.string().regex(/^[a-z][a-z\d]*(-[a-z\d]+)*$/, 'must be lower-case words joined by hyphens'),
      summary: z.string(),
      description: z.string().optional(),
      arguments: z.array(z.strictObject({ usage: z.string(), help: z.string() })).optional(),
      flags: z.array(flagSchema).optional(),
      subcommands: z.array(z.unknown()).optional(),
      load: z
        .custom(
          (value) => typeof value === 'function',
          "must be a function, such as () => import('./run.ts')",
        )
        .optional(),
    })
    .refine(
      ({ load, subcommands }) => load !== undefined || subcommands?.length,
      'needs load or subcommands',
    ),
);

/** Types are not checked when a plugin loads. */
function vet({ name, commands = [] }: PluginDefinition): void {
  const report = new Report();
  const visit = (list: unknown, path: (string | number)[]): void => {
    for (const [i, { subcommands }] of attempt(commandsSchema, list, path, report)?.data.entries() ?? [])
      if (subcommands) visit(subcommands, [...path, i, 'subcommands']);
  };
  visit(commands, ['commands']);
  if (report.errors.length > 0)
    throw pluginFault(name, report.errors.map((problem) => formatProblem('', problem)).join('\n'));
}

export function ownCommandsOf(plugins: readonly PluginDefinition[]): Command[] {
  const owners = new Map<string, string>();
  return plugins.flatMap((plugin) => {
    vet(plugin);
    for (const { name } of plugin.commands ?? []) {
      const other = owners.get(name);
      if (other !== undefined)
        throw pluginFault(
          plugin.name,
          `the plugin ${show(other)} has a command ${show(name)} already. Rename one`,
        );
      owners.set(name, plugin.name);
    }
    return commandsOf(plugin);
  });
}

/** For a command that nothing else has: the plugins of the config that the command line names, or of this folder's. */
export async function pluginsOfScript(
  config: string | undefined,
  words: readonly string[],
): Promise<PluginDefinition[]> {
  const path = config ?? words.find((word) => NAMED_AS_CONFIG.test(word)) ?? findConfigFile();
  if (path === undefined || !SCRIPT.test(path)) return [];
  try {
    return ownPluginsIn(await readSource(path));
  } catch (error) {
    plainLog.warn(
      `the commands of the config's plugins are unknown, since it cannot be read: ${messageOf(error)}`,
    );
    return [];
  }
}

// Makes commander's command from a plugin's definition of one.
import { Command } from 'commander';
import type { CommandDefinition } from '../core/parts/commands.ts';
import type { PluginDefinition } from '../core/plugin.ts';
import { pluginFault } from '../platform/errors.ts';
import { argumentOf, optionOf } from './options.ts';

function commandOf(definition: CommandDefinition, plugin: string): Command {
  const { name, summary, description = summary, load } = definition;
  const command = new Command(name).summary(summary).description(description);
  for (const argument of definition.arguments ?? []) command.addArgument(argumentOf(argument));
  for (const flag of definition.flags ?? []) command.addOption(optionOf(flag));
  for (const inner of definition.subcommands ?? []) command.addCommand(commandOf(inner, plugin));
  if (!load) return command;
  return command.action(async () => {
    const [code, { createContext }] = await Promise.all([load(), import('./context.ts')]);
    if (typeof code?.run !== 'function')
      throw pluginFault(plugin, `what the command "${name}" loads has no function named run. Export one`);
    const flags = command.opts();
    await code.run(createContext(command.args, flags), flags as never);
  });
}

export function commandsOf({ name, commands = [] }: PluginDefinition): Command[] {
  try {
    return commands.map((definition) => commandOf(definition, name));
  } catch (error) {
    throw pluginFault(name, error);
  }
}

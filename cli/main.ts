#!/usr/bin/env node
import { Command, Option } from 'commander';
import { complain } from '../platform/output.ts';
import { version } from '../platform/package-root.ts';
import type { PluginModule } from '../runtime/config/plugin-module.ts';
import { scanCommandLine } from './command-line.ts';
import { commandsFor } from './commands.ts';
import { fail, failOnStrayFaults } from './failure.ts';

/** Marks the flags that must be given, and follows a mistake with the command's usage. */
function explainUsage(command: Command, words = command.name()): void {
  const required = command.options.filter(({ mandatory }) => mandatory);
  for (const option of required) option.description += ' (required)';
  const config = command.options.some(({ long }) => long === '--config') ? ['[--config <file>]'] : [];
  command.usage([...required.map(({ flags }) => flags), ...config, command.usage()].join(' '));
  command.configureOutput({ outputError: (text) => complain(text.trimEnd()) });
  command.showHelpAfterError(`Usage: ${words} ${command.usage()}\nAdd --help for more.`);
  for (const inner of command.commands) explainUsage(inner, `${words} ${inner.name()}`);
}

function pluginOption(): Option {
  return new Option('--plugin <module>', 'load a plugin from this path or package; may be repeated');
}

/** The program reads the flag wherever it stands. A command that loads a config lists it in its help. */
function listPluginOption(command: Command): void {
  const takesConfig =
    command.options.some(({ long }) => long === '--config') ||
    command.registeredArguments.some((argument) => argument.name() === 'config');
  if (takesConfig) command.addOption(pluginOption());
  for (const inner of command.commands) listPluginOption(inner);
}

async function loadPlugins(names: readonly string[]): Promise<readonly PluginModule[]> {
  if (names.length === 0) return [];
  const { usePlugins } = await import('../plugins/load.ts');
  return usePlugins(names);
}

async function main(args: readonly string[]): Promise<void> {
  const line = scanCommandLine(args);
  // The test runner reports stray faults itself, under the test that left them.
  if (line.command !== 'test') failOnStrayFaults();
  const modules = await loadPlugins(line.plugins);
  const given = modules.flatMap(({ factories }) => factories.map(({ definition }) => definition));

  const program = new Command('maglev')
    .description('The Maglev network load balancer as a programmable pipeline.')
    .version(version)
    .addHelpText('after', '\nTo begin:\n  maglev init\n  maglev lab');
  // After `init`, the flag is that command's own.
  if (line.words[0] !== 'init') program.addOption(pluginOption());
  else if (modules.length > 0) program.addOption(pluginOption()).enablePositionalOptions();
  const needsNone = args.length === 1 && ['-V', '--version'].includes(args[0]);
  for (const command of needsNone ? [] : await commandsFor(line, given)) program.addCommand(command);
  listPluginOption(program);
  explainUsage(program);
  await program.parseAsync();
}

// A reader such as `head` may leave early.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code === 'EPIPE') return;
  complain(`cannot write the output: ${error.message}`);
  process.exitCode = 1;
});

await main(process.argv.slice(2)).catch(fail);

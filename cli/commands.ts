// Gathers the commands: the general ones, those of the catalogue's plugins, and those of the user's.
import type { Command } from 'commander';
import type { PluginDefinition } from '../core/plugin.ts';
import type { CommandLine } from './command-line.ts';

const GENERAL: Readonly<Record<string, () => Promise<Command>>> = {
  init: async () => (await import('./init.ts')).initCommand,
  run: async () => (await import('./run.ts')).runCommand,
  check: async () => (await import('./check.ts')).checkCommand,
  replay: async () => (await import('./replay.ts')).replayCommand,
  lab: async () => (await import('./lab.ts')).labCommand,
  doctor: async () => (await import('./doctor.ts')).doctorCommand,
  'backend-setup': async () => (await import('./backend-setup.ts')).backendSetupCommand,
  endpoint: async () => (await import('./endpoint.ts')).endpointCommand,
  build: async () => (await import('./build.ts')).buildCommand,
  test: async () => (await import('./run-tests.ts')).testCommand,
};

/** The order of the help. A command that is not named here comes last. */
const ORDER = [
  ...['init', 'run', 'check', 'replay', 'table', 'explain', 'trace', 'capture', 'probe'],
  ...['status', 'reload', 'drain', 'push', 'offload'],
  ...['lab', 'doctor', 'backend-setup', 'endpoint', 'build', 'test'],
];

function rankOf(command: Command): number {
  const rank = ORDER.indexOf(command.name());
  return rank < 0 ? ORDER.length : rank;
}

/** A built-in plugin that the user's has replaced keeps its commands, unless theirs has some of the same names. */
async function builtInCommands(wanted: string | undefined): Promise<Command[]> {
  if (wanted !== undefined && Object.hasOwn(GENERAL, wanted)) return [await GENERAL[wanted]()];
  const [{ catalogue }, { commandsOf }] = await Promise.all([
    import('../plugins/built-in.ts'),
    import('./plugin-command.ts'),
  ]);
  const ofPlugins = [...catalogue.standard, ...catalogue.optional].flatMap(({ definition }) =>
    commandsOf(definition),
  );
  if (ofPlugins.some((command) => command.name() === wanted)) return ofPlugins;
  return [...ofPlugins, ...(await Promise.all(Object.values(GENERAL).map((load) => load())))];
}

/** When the line names a command that exists, others may be left out, which saves loading them. */
export async function commandsFor(line: CommandLine, given: readonly PluginDefinition[]): Promise<Command[]> {
  const commands = new Map((await builtInCommands(line.command)).map((command) => [command.name(), command]));
  if (given.length > 0) {
    const { ownCommandsOf } = await import('./own-commands.ts');
    for (const command of ownCommandsOf(given)) commands.set(command.name(), command);
  }
  if (line.command !== undefined && !commands.has(line.command)) {
    const { ownCommandsOf, pluginsOfScript } = await import('./own-commands.ts');
    for (const command of ownCommandsOf(await pluginsOfScript(line.config, line.words)))
      if (!commands.has(command.name())) commands.set(command.name(), command);
  }
  return [...commands.values()].sort((a, b) => rankOf(a) - rankOf(b));
}

#!/usr/bin/env node
import { Command } from 'commander';
import { version } from '../platform/package-root.ts';
import { backendSetupCommand } from './backend-setup.ts';
import { buildCommand } from './build.ts';
import { captureCommand } from '../plugins/inspect/commands/capture.ts';
import { checkCommand } from './check.ts';
import { doctorCommand } from './doctor.ts';
import { drainCommand } from '../plugins/admin/commands/drain.ts';
import { endpointCommand } from './endpoint.ts';
import { explainCommand } from '../plugins/inspect/commands/explain.ts';
import { fail, failOnStrayFaults } from './failure.ts';
import { initCommand } from './init.ts';
import { labCommand } from './lab.ts';
import { offloadCommand } from './offload.ts';
import { complain } from '../platform/output.ts';
import { probeCommand } from './probe.ts';
import { pushCommand } from '../plugins/etcd/commands/push.ts';
import { reloadCommand } from '../plugins/admin/commands/reload.ts';
import { replayCommand } from './replay.ts';
import { runCommand } from './run.ts';
import { testCommand } from './run-tests.ts';
import { statusCommand } from '../plugins/admin/commands/status.ts';
import { tableCommand } from '../plugins/maglev/commands/table.ts';
import { traceCommand } from '../plugins/tracer/commands/trace.ts';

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

const program = new Command('maglev')
  .description('The Maglev network load balancer as a programmable pipeline.')
  .version(version)
  .addHelpText('after', '\nTo begin:\n  maglev init\n  maglev lab');

const commands = [
  initCommand,
  runCommand,
  checkCommand,
  replayCommand,
  tableCommand,
  explainCommand,
  traceCommand,
  captureCommand,
  probeCommand,
  statusCommand,
  reloadCommand,
  drainCommand,
  pushCommand,
  offloadCommand,
  labCommand,
  doctorCommand,
  backendSetupCommand,
  endpointCommand,
  buildCommand,
  testCommand,
];
for (const command of commands) program.addCommand(command);
explainUsage(program);

// A reader such as `head` may leave early.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code === 'EPIPE') return;
  complain(`cannot write the output: ${error.message}`);
  process.exitCode = 1;
});

// The test runner reports stray faults itself, under the test that left them.
program.hook('preAction', (_, command) => {
  if (command !== testCommand) failOnStrayFaults();
});
await program.parseAsync().catch(fail);

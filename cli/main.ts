#!/usr/bin/env node
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Command } from 'commander';
import { UserError } from '../core/errors.ts';
import { packageRoot } from '../core/package-root.ts';
import { buildCommand } from './build.ts';
import { captureCommand } from './capture.ts';
import { checkCommand } from './check.ts';
import { endpointCommand } from './endpoint.ts';
import { explainCommand } from './explain.ts';
import { initCommand } from './init.ts';
import { labCommand } from './lab.ts';
import { replayCommand } from './replay.ts';
import { runCommand } from './run.ts';
import { testCommand } from './run-tests.ts';
import { tableCommand } from './table.ts';

const { version } = JSON.parse(readFileSync(join(packageRoot, 'package.json'), 'utf8')) as {
  version: string;
};

const program = new Command('maglev')
  .description('The Maglev network load balancer as a programmable pipeline.')
  .version(version)
  .showHelpAfterError('Add --help for usage.');

const commands = [
  initCommand,
  runCommand,
  checkCommand,
  replayCommand,
  tableCommand,
  explainCommand,
  captureCommand,
  labCommand,
  endpointCommand,
  buildCommand,
  testCommand,
];
for (const command of commands) program.addCommand(command.copyInheritedSettings(program));

try {
  await program.parseAsync();
} catch (error) {
  if (!(error instanceof UserError)) throw error;
  process.stderr.write(`${error.message}\n`);
  process.exitCode = 1;
}

import { isatty } from 'node:tty';
import { Command } from 'commander';
import type { LogEntry } from '../lab/balancer.ts';
import type { Lab } from '../lab/lab.ts';
import { exitStatus } from '../lab/namespace.ts';
import { MAX_BALANCERS } from '../lab/plan.ts';
import { tour } from '../lab/tour.ts';
import { messageOf, UserError } from '../platform/errors.ts';
import { complain, print } from '../platform/output.ts';
import { schemas } from '../runtime/config/values.ts';
import { configArgument, parserOf, shardOption } from './options.ts';

export interface RunLabOptions {
  readonly configPath?: string;
  readonly shard?: string;
  readonly balancers?: number;
  /** Runs on the client. Without one, the lab stays up until a signal ends it. */
  readonly command?: readonly string[];
}

interface Flags {
  readonly shard?: string;
  readonly balancers: number;
}

/** Milliseconds that a command has to end after SIGTERM. */
const GRACE = 3000;

function isRoutine({ level }: LogEntry): boolean {
  return level === 'info' || level === 'debug';
}

/** SIGHUP reloads, unless it means that the terminal has gone. */
function handleHangUp(lab: Lab): void {
  const terminal = [0, 1, 2].find((fd) => isatty(fd));
  let reloading = Promise.resolve();
  process.on('SIGHUP', () => {
    if (terminal !== undefined && !isatty(terminal)) {
      // Node aborts if it exits on a dead terminal. The lab ends with this process, however that ends.
      process.removeAllListeners('SIGHUP').kill(process.pid, 'SIGHUP');
    }
    reloading = reloading.then(async () => {
      await lab.refresh().catch((error) => complain(messageOf(error)));
      for (const balancer of lab.balancers) balancer.signal('SIGHUP');
    });
  });
}

/** Says so when a balancer ends unasked. Resolves when all have ended. */
async function watchBalancers(lab: Lab, isExpected: () => boolean): Promise<void> {
  const ends = lab.balancers.map(async ({ exited, host }) => {
    const status = await exited;
    if (!isExpected()) complain(`Balancer ${host.name} ended with status ${status}`);
  });
  await Promise.all(ends);
}

function runCommand(lab: Lab, command: readonly string[]): Promise<number> {
  const child = lab.client.spawn(command, { stdio: 'inherit', foreground: true });
  const stop = (): void => {
    child.kill('SIGTERM');
    setTimeout(() => child.kill('SIGKILL'), GRACE).unref();
  };
  process.on('SIGTERM', stop);
  handleHangUp(lab);
  // A terminal sends these to the command itself.
  const hasTerminal = [0, 1, 2].some((fd) => isatty(fd));
  for (const signal of ['SIGINT', 'SIGQUIT'] as const)
    process.on(signal, () => hasTerminal || child.kill(signal));
  void watchBalancers(lab, () => child.exitCode !== null || child.signalCode !== null);
  return exitStatus(child);
}

async function stayUp(lab: Lab): Promise<number> {
  let isStopping = false;
  const stop = (): void => {
    // The first signal lets the balancers drain, and a second does not wait.
    for (const balancer of lab.balancers) balancer.signal(isStopping ? 'SIGKILL' : 'SIGTERM');
    isStopping = true;
  };
  process.on('SIGINT', stop).on('SIGTERM', stop);
  handleHangUp(lab);
  const ended = watchBalancers(lab, () => isStopping);
  print(await tour(lab));
  await ended;
  if (!isStopping) throw new UserError('The lab has stopped, since no balancer is left');
  return 0;
}

/** Builds the lab, runs the command or stays up, tears down, and sets the exit status. */
export async function runLab({ configPath, shard, balancers, command = [] }: RunLabOptions): Promise<void> {
  const hasCommand = command.length > 0;
  const { startLab } = await import('../lab/lab.ts');
  // A command in a script has nobody to read what the plugins say.
  const isWatched = !hasCommand || isatty(2);
  let isUp = false;
  const lab = await startLab({
    config: configPath,
    shard,
    balancers,
    addedBackends: true,
    bgp: (balancers ?? 1) > 1,
    watched: isWatched,
    onLog(name, line, entry) {
      // A balancer that fails to start has its plain lines in the error.
      if (entry.level === undefined ? !isUp : hasCommand && isRoutine(entry)) return;
      complain(entry.level === undefined ? `${name}: ${line}` : JSON.stringify({ ...entry, balancer: name }));
    },
  });
  isUp = true;
  try {
    if (hasCommand && isWatched) for (const text of await lab.describe()) complain(text);
    process.exitCode = await (hasCommand ? runCommand(lab, command) : stayUp(lab));
  } finally {
    await lab.close();
  }
}

export const labCommand: Command = new Command('lab')
  .summary('try a config on a private network')
  .description(
    'Build a private network of client, router, balancer and backend hosts around a config. It needs no root and has no route out.',
  )
  .usage('[options] [config] [-- command...]')
  .addArgument(configArgument())
  .argument('[command...]', 'runs on the client, and the lab exits with its status (default: stay up)')
  .addOption(shardOption())
  .option(
    '--balancers <count>',
    'how many balancers share the traffic, by BGP and ECMP',
    parserOf(schemas.integer(1, MAX_BALANCERS)),
    1,
  )
  .addHelpText(
    'after',
    '\nExamples:\n  maglev lab\n  maglev lab -- curl -i http://203.0.113.10/\n  maglev lab my.config.ts --balancers 3 -- bash',
  )
  .action(async (_config, _command, options: Flags, self: Command) => {
    // commander drops the "--", which is all that tells a command from a config.
    const dashes = process.argv.indexOf('--');
    const command = dashes < 0 ? [] : process.argv.slice(dashes + 1);
    const [configPath, ...extra] = self.args.slice(0, self.args.length - command.length);
    if (extra.length > 0) {
      throw new UserError('maglev lab takes one config. Put -- before a command: maglev lab -- curl …');
    }
    await runLab({ ...options, configPath, command });
  });

import { Command, InvalidArgumentError } from 'commander';
import { configArgument, shardOption } from './options.ts';
import type { RunOptions } from './serve.ts';

function parseCpus(text: string): number[] {
  if (!/^\d+(,\d+){0,63}$/.test(text.replaceAll(' ', '')))
    throw new InvalidArgumentError('Write CPU numbers like 2,3.');
  return text.split(',').map(Number);
}

export const runCommand: Command = new Command('run')
  .summary('forward packets')
  .description(
    "Forward packets until SIGTERM or Ctrl-C. SIGHUP reloads the config. With port: 'lab' it runs inside the lab. Logs go to standard error; $MAGLEV_LOG sets their level.",
  )
  .addArgument(configArgument())
  .addOption(shardOption())
  .option('--interface <name>', "use this Linux interface in place of the config's port")
  .option('--cpus <list>', "use these CPUs, such as 2,3, in place of the config's", parseCpus)
  .option('--profile', "log each plugin's time a packet, every 5 s and at the end")
  .action(async (path: string | undefined, options: RunOptions): Promise<void> => {
    const { serve } = await import('./serve.ts');
    await serve(path, options);
  });

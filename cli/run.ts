import { Command, Option } from 'commander';
import { z } from 'zod';
import { machineShape } from '../runtime/config/shapes.ts';
import { configArgument, interfaceOption, parserOf, shardOption } from './options.ts';
import type { RunOptions } from './serve.ts';

const parseCpus = parserOf(z.preprocess((text: string) => text.split(','), machineShape.cpus));

export const runCommand: Command = new Command('run')
  .summary('forward packets')
  .description(
    "Forward packets until SIGTERM or Ctrl-C. SIGHUP reloads the config. With port: 'lab' it runs inside the lab. Logs go to standard error; $MAGLEV_LOG sets their level.",
  )
  .addArgument(configArgument())
  .addOption(shardOption())
  .addOption(interfaceOption('use'))
  .option('--cpus <list>', "use these CPUs, such as 2,3, in place of the config's", parseCpus)
  .option('--profile', "log each plugin's time a packet, every 5 s and at the end")
  // The lab gives this to a balancer whose plugins it has settings for.
  .addOption(new Option('--lab-settings <json>').argParser((text) => JSON.parse(text)).hideHelp())
  .action(async (path: string | undefined, options: RunOptions): Promise<void> => {
    const { serve } = await import('./serve.ts');
    await serve(path, options);
  });

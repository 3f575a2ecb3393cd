import { Command } from 'commander';
import { print } from '../platform/output.ts';
import { oneLine } from '../platform/wording.ts';
import type { KnownThreads } from '../runtime/offline/planned.ts';
import { configArgument, shardOption } from './options.ts';

export const checkCommand: Command = new Command('check')
  .summary('validate a config, and print its pipeline')
  .description(
    'Validate a config, and print the VIPs, plugins and taps of each shard. It needs no root, DPDK or network. Exits 0 if the config is good, and 1 if not.',
  )
  .addArgument(configArgument())
  .addOption(shardOption())
  .action(async (path: string | undefined, { shard }: { shard?: string }): Promise<void> => {
    const { prepareShards, readSource } = await import('../plugins/load.ts');
    const { describeShard } = await import('./describe.ts');
    const source = await readSource(path);
    const parts: string[] = [];
    const known: KnownThreads = [];
    for (const control of prepareShards(source, shard)) {
      parts.push(await describeShard(control, known));
      if (shard !== undefined) break;
    }
    print(`${parts.join('\n')}\n${oneLine(source.file)} is valid.\n`);
  });

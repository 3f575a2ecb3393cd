import { Command } from 'commander';
import { print } from '../platform/output.ts';

export const buildCommand: Command = new Command('build')
  .summary('compile the native addons ahead of the first run')
  .description(
    'Compile the native addons ahead of the first run, and print their paths. They are kept in $MAGLEV_CACHE, or else ~/.cache/maglev-lb. $CC and $CFLAGS choose the compiler and add flags.',
  )
  .action(async (): Promise<void> => {
    const { compileSystemAddon } = await import('../platform/linux/system.ts');
    const { compileDpdkAddon } = await import('../platform/dpdk/addon.ts');
    const { compileSetnsAddon } = await import('../lab/setns.ts');
    for (const compile of [compileSystemAddon, compileDpdkAddon, compileSetnsAddon]) print(`${compile()}\n`);
  });

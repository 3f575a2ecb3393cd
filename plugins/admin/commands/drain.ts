import { Command } from 'commander';
import { oneLine } from '../../../platform/wording.ts';
import type { Changed } from '../api.ts';
import { type AdminFlags, adminClient, withAdminOptions } from './client.ts';
import { jsonOption } from '../../../cli/options.ts';
import { CHANGE_MILLISECONDS } from './reload.ts';
import { printResult } from '../../../cli/result.ts';

interface Flags extends AdminFlags {
  readonly restore?: boolean;
  readonly force?: boolean;
  readonly json?: boolean;
}

async function change(backend: string, flags: Flags): Promise<Changed> {
  const [path, body] = flags.restore
    ? ['/api/restore', { backend }]
    : ['/api/drain', { backend, force: flags.force }];
  return (await adminClient(flags)).json('POST', path, { body, timeout: CHANGE_MILLISECONDS });
}

export const drainCommand: Command = withAdminOptions(new Command('drain'))
  .summary('give a backend no new flows, or restore it')
  .description(
    'Give a backend no new flows on one balancer. Its open flows go on. This lasts across reloads, until --restore or a restart.',
  )
  .argument('<backend>', 'its name or address')
  .option('--restore', 'undo the drain')
  .option('--force', 'drain it even if a VIP is left with no backend')
  .addOption(jsonOption())
  .action(async (backend: string, flags: Flags): Promise<void> => {
    const result = flags.restore ? 'is restored' : 'is drained: it keeps its flows, and gets no new ones';
    await printResult(flags, change(backend, flags), ({ backends }) => {
      const lines = backends.map(
        ({ name, address }) => `${name === address ? name : `${name} (${address})`} ${result}`,
      );
      return `${(lines.length > 0 ? lines : [`${backend} was not drained`]).map(oneLine).join('\n')}\n`;
    });
  });

import { Command } from 'commander';
import { oneLine } from '../../../platform/wording.ts';
import type { Accepted } from '../api.ts';
import { type AdminFlags, adminClient, withAdminOptions } from './client.ts';
import { jsonOption } from '../../../cli/options.ts';
import { printResult } from '../../../cli/result.ts';

/** Building the tables of a large config takes a while. */
export const CHANGE_MILLISECONDS = 300_000;

export function describeAccepted({ generation, fingerprint, warnings }: Accepted): string {
  for (const { path, message } of warnings)
    process.stderr.write(`warning: ${oneLine(`${path}: ${message}`)}\n`);
  return `Generation ${generation} serves, with the fingerprint ${fingerprint}\n`;
}

export const reloadCommand: Command = withAdminOptions(new Command('reload'))
  .summary('make a running balancer read its config again')
  .description('Reload as SIGHUP does, and wait. If the config is refused, it prints why and exits 1.')
  .addOption(jsonOption())
  .action(async (flags: AdminFlags & { json?: boolean }): Promise<void> => {
    const reload = async (): Promise<Accepted> =>
      (await adminClient(flags)).json('POST', '/api/reload', { timeout: CHANGE_MILLISECONDS });
    await printResult(flags, reload(), describeAccepted);
  });

import type { CommandContext } from 'maglev-lb';
import { printAcceptedConfig } from '../connect.ts';
import { type AdminFlags, adminClient } from './client.ts';

export function run(context: CommandContext, flags: AdminFlags): Promise<void> {
  return printAcceptedConfig(context, async () =>
    (await adminClient(flags, context)).json('POST', '/api/reload'),
  );
}

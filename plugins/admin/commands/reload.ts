import type { CommandContext } from 'maglev-lb';
import { printAccepted } from '../connect.ts';
import { type AdminFlags, adminClient } from './client.ts';

export function run(context: CommandContext, flags: AdminFlags): Promise<void> {
  return printAccepted(context, async () => (await adminClient(flags, context)).json('POST', '/api/reload'));
}

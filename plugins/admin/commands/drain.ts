import { type CommandContext, oneLine } from 'maglev-lb';
import type { Changed } from '../api.ts';
import { type AdminFlags, adminClient } from './client.ts';

interface Flags extends AdminFlags {
  readonly restore?: boolean;
  readonly force?: boolean;
}

async function change(context: CommandContext, backend: string, flags: Flags): Promise<Changed> {
  const [path, body] = flags.restore
    ? ['/api/restore', { backend }]
    : ['/api/drain', { backend, force: flags.force }];
  return (await adminClient(flags, context)).json('POST', path, { body });
}

export async function run(context: CommandContext, flags: Flags): Promise<void> {
  const [backend] = context.args;
  const result = flags.restore ? 'is restored' : 'is drained: it keeps its flows, and gets no new ones';
  await context.printResult(change(context, backend, flags), ({ backends }) => {
    const lines = backends.map(
      ({ name, address }) => `${name === address ? name : `${name} (${address})`} ${result}`,
    );
    return `${(lines.length > 0 ? lines : [`${backend} was not drained`]).map(oneLine).join('\n')}\n`;
  });
}

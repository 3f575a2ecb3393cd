// What a command needs to talk to a running balancer.
import { type CommandContext, type CommandFlag, oneLine, shardFlag } from 'maglev-lb';
import type { AdminClient, AdminFlags } from './commands/client.ts';
import { DEFAULT_LISTEN, TOKEN_VARIABLE } from './options.ts';

export type { AdminClient, AdminFlags };

/** What the admin API answers when it takes a new config. */
interface AcceptedConfig {
  readonly generation: number;
  readonly fingerprint: string;
  readonly warnings: readonly { readonly path: string; readonly message: string }[];
}

/** The flags that `connectAdmin` reads. With `config: false` it leaves out `--config` and `--shard`. */
export function adminFlags({ config = true } = {}): CommandFlag[] {
  const flags = [
    {
      usage: '--admin <url>',
      help: `the admin API (default: $MAGLEV_ADMIN, the config's, or ${DEFAULT_LISTEN})`,
    },
    { usage: '--token <token>', help: `its token (default: $${TOKEN_VARIABLE}, or the config's)` },
    { usage: '--token-file <file>', help: 'a file that holds the token, which keeps it out of ps' },
    {
      usage: '--ca-file <file>',
      help: 'the certificate to trust for https (default: $MAGLEV_ADMIN_CA_FILE)',
    },
  ];
  const help = 'the config that names the admin API (default: maglev.config.* in this folder)';
  return config ? [...flags, { usage: '--config <file>', help }, shardFlag] : flags;
}

/** Finds a running balancer's admin API: by the flags, then the environment, then the config. */
export async function connectAdmin(context: CommandContext, flags: AdminFlags): Promise<AdminClient> {
  const { adminClient } = await import('./commands/client.ts');
  return adminClient(flags, context);
}

/** Prints the answer to a reload or a push. */
export async function printAcceptedConfig(
  context: CommandContext,
  change: () => Promise<AcceptedConfig>,
): Promise<void> {
  await context.printResult(change(), ({ generation, fingerprint, warnings }) => {
    for (const { path, message } of warnings) context.log.warn(`${path}: ${message}`);
    return `Generation ${generation} serves, with the fingerprint ${oneLine(fingerprint)}\n`;
  });
}

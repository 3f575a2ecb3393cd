// The commands that talk to a running balancer, and what other plugins' commands need to do the same.
import {
  type CommandContext,
  type CommandDefinition,
  type CommandFlag,
  jsonFlag,
  oneLine,
  schemas,
  shardFlag,
} from 'maglev-lb';
import type { AdminClient, AdminFlags } from './commands/client.ts';
import { DEFAULT_LISTEN, optionsSchema, TOKEN_VARIABLE } from './options.ts';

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
export async function printAccepted(
  context: CommandContext,
  change: () => Promise<AcceptedConfig>,
): Promise<void> {
  await context.printResult(change(), ({ generation, fingerprint, warnings }) => {
    for (const { path, message } of warnings) context.log.warn(`${path}: ${message}`);
    return `Generation ${generation} serves, with the fingerprint ${oneLine(fingerprint)}\n`;
  });
}

/** An address and a port to listen on, as the `listen` option takes them. */
export const listenSchema = optionsSchema.shape.listen.unwrap();

export const commands: readonly CommandDefinition[] = [
  {
    name: 'status',
    summary: "show a running balancer's state",
    description:
      "Show a running balancer's VIPs, backends, BGP sessions and drops. Exits 1 unless it forwards.",
    flags: [
      ...adminFlags(),
      { usage: '--vip <name>', help: "show one VIP's backends, and their shares", schema: schemas.name },
      jsonFlag,
    ],
    load: () => import('./commands/status.ts'),
  },
  {
    name: 'reload',
    summary: 'make a running balancer read its config again',
    description: 'Reload as SIGHUP does, and wait. If the config is refused, it prints why and exits 1.',
    flags: [...adminFlags(), jsonFlag],
    load: () => import('./commands/reload.ts'),
  },
  {
    name: 'drain',
    summary: 'give a backend no new flows, or restore it',
    description:
      'Give a backend no new flows on one balancer. Its open flows go on. This lasts across reloads, until --restore or a restart.',
    arguments: [{ usage: '<backend>', help: 'its name or address' }],
    flags: [
      ...adminFlags(),
      { usage: '--restore', help: 'undo the drain' },
      { usage: '--force', help: 'drain it even if a VIP is left with no backend' },
      jsonFlag,
    ],
    load: () => import('./commands/drain.ts'),
  },
];

import { type CommandDefinition, configArgument, jsonFlag, schemas, shardFlag, z } from 'maglev-lb';
import { adminFlags } from '../admin/index.ts';
import { DEFAULT_KEY } from './options.ts';

export const commands: readonly CommandDefinition[] = [
  {
    name: 'push',
    summary: "validate a config, and write it to a fleet's key in etcd",
    description:
      "Validate a config, and write its pools, VIPs, prefix groups and hash seed to etcd. With --admin it gives them to one balancer instead. Each machine keeps its own file's port, CPUs, sources and plugins.",
    arguments: [configArgument],
    flags: [
      ...adminFlags({ config: false }),
      {
        usage: '--etcd <urls>',
        help: "etcd's endpoints, with commas between (default: the config's)",
        schema: z.preprocess((text: string) => text.split(','), z.array(schemas.url)),
        repeatable: true,
        conflicts: 'admin',
      },
      {
        usage: '--key <key>',
        help: `the key (default: the config's, or ${DEFAULT_KEY})`,
        schema: schemas.name,
        conflicts: 'admin',
      },
      shardFlag,
      jsonFlag,
    ],
    load: () => import('./commands/push.ts'),
  },
];

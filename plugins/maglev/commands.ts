import { type CommandDefinition, configArgument, jsonFlag, schemas } from 'maglev-lb';

export const commands: readonly CommandDefinition[] = [
  {
    name: 'table',
    summary: "print each backend's share of a VIP",
    description:
      "Build a VIP's lookup table with every backend healthy, and print each backend's share. With --json it also lists every slot.",
    arguments: [configArgument],
    flags: [
      {
        usage: '--vip <name>',
        help: 'the VIP, by its name in the config',
        schema: schemas.name,
        required: true,
      },
      jsonFlag,
    ],
    load: () => import('./commands/table.ts'),
  },
];

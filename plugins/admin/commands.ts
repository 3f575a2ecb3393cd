// The commands that talk to a running balancer.
import { type CommandDefinition, jsonFlag, schemas } from 'maglev-lb';
import { adminFlags } from './connect.ts';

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

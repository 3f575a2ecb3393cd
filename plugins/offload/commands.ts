import { type CommandDefinition, configArgument, jsonFlag, shardFlag } from 'maglev-lb';
import { adminFlags } from '../admin/index.ts';

const plan: CommandDefinition = {
  name: 'plan',
  summary: 'choose a switch for each VIP',
  description:
    'Place VIPs on switches, heaviest first, and print the assignment and the software balancers needed. It changes nothing. Traffic comes from --traffic, or from the counters of running balancers: give --admin once for each.',
  arguments: [configArgument],
  flags: [
    { usage: '--topology <file>', help: 'the switches and links, as JSON or YAML', required: true },
    { usage: '--traffic <file>', help: "each VIP's traffic, as JSON or YAML; it overrides the counters" },
    { usage: '--interval <time>', help: 'the time between the two samples of the counters', default: '10s' },
    { usage: '--balancer-capacity <rate>', help: 'what one software balancer carries', default: '10Gbps' },
    { usage: '--fresh', help: "give the config's present assignment no preference" },
    shardFlag,
    jsonFlag,
    ...adminFlags({ config: false }).map((flag) => ({
      ...flag,
      repeatable: flag.usage.startsWith('--admin '),
    })),
  ],
  load: () => import('./commands/plan.ts'),
};

export const commands: readonly CommandDefinition[] = [
  {
    name: 'offload',
    summary: 'plan which VIPs switches serve',
    description: 'Work with the offload plugin, which has switches serve the heaviest VIPs.',
    subcommands: [plan],
  },
];

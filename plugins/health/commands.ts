import { type CommandDefinition, configArgument, jsonFlag, shardFlag } from 'maglev-lb';

export const commands: readonly CommandDefinition[] = [
  {
    name: 'probe',
    summary: 'check from outside that each VIP answers, and how fast',
    description:
      "Connect to each VIP of a config as a client would, and print whether it answers and how fast. Where the VIP's pool has an http, https, udp or dns check on the same port, that is what is asked. Exits 1 if a VIP is down, or if none could be probed.",
    arguments: [configArgument],
    flags: [
      { ...shardFlag, help: "only this shard's VIPs (default: every VIP in the file)" },
      { usage: '--vip <name>', help: 'only this VIP' },
      { usage: '--address <address>', help: 'with --vip: the address to use, of a prefix or a prefix group' },
      { usage: '--port <port>', help: 'with --vip: the port to use, of a range' },
      { usage: '--timeout <time>', help: 'for each probe (default: 2s)' },
      {
        usage: '--interval <time>',
        help: 'probe again this often, and print what changes (default with --listen: 15s)',
      },
      { usage: '--rounds <count>', help: 'stop after this many rounds' },
      { usage: '--metrics-file <file>', help: 'write Prometheus metrics there after each round' },
      { usage: '--listen <address:port>', help: 'serve them at /metrics' },
      jsonFlag,
    ],
    load: () => import('./commands/probe.ts'),
  },
];

import { type CommandDefinition, type CommandFlag, configArgument, jsonFlag, shardFlag } from 'maglev-lb';
import { adminFlags } from '../admin/index.ts';

/** The flags that `fiveTupleSchema` reads. `help` says what happens without the two that describe the client. */
export function fiveTupleFlags(help: { from: string; sourcePort: string }): CommandFlag[] {
  return [
    { usage: '--to <address>', help: "the VIP's address", required: true },
    { usage: '--port <port>', help: "the VIP's port", required: true },
    { usage: '--protocol <name>', help: 'tcp, udp or sctp (default: tcp)' },
    { usage: '--from <address>', help: `the client's address (${help.from})` },
    { usage: '--source-port <port>', help: `the client's port (${help.sourcePort})` },
  ];
}

export const commands: readonly CommandDefinition[] = [
  {
    name: 'explain',
    summary: 'say which VIP and backend a flow gets, and why',
    description:
      'Say which VIP and backend a flow gets, and why. No traffic is sent. On a config alone it runs the pipeline in memory, and needs no root, DPDK or network. With --live or --admin it asks a running balancer, which knows health and tracked flows.',
    arguments: [configArgument],
    flags: [
      shardFlag,
      ...fiveTupleFlags({ from: 'required', sourcePort: 'default: 40000' }),
      { usage: '--live', help: 'ask the running balancer' },
      jsonFlag,
      ...adminFlags({ config: false }),
    ],
    load: () => import('./commands/explain.ts'),
  },
  {
    name: 'capture',
    summary: "record a running balancer's packets with their verdicts",
    description:
      "Record the frames that a running balancer receives, as pcapng with each verdict as a comment. It needs the admin API's token. A slow reader loses frames, and never slows forwarding.",
    flags: [
      { usage: '--out <file>', help: 'the pcapng file to write; - for standard output', required: true },
      { usage: '--vip <name>', help: "only this VIP's packets" },
      { usage: '--drop <reason>', help: 'only packets dropped for this reason, or for "any"' },
      { usage: '--passed', help: "also the frames that are left to the host's kernel" },
      { usage: '--count <frames>', help: 'stop after this many (default: 100)' },
      { usage: '--duration <time>', help: 'stop after this long (default: 30s)' },
      { usage: '--snap-length <bytes>', help: 'keep at most this much of a frame (default: all)' },
      ...adminFlags(),
    ],
    load: () => import('./commands/capture.ts'),
  },
];

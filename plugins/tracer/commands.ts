import { type CommandDefinition, jsonFlag } from 'maglev-lb';
import { fiveTupleFlags } from '../inspect/index.ts';

export const commands: readonly CommandDefinition[] = [
  {
    name: 'trace',
    summary: 'send a marked packet to a VIP, and print its path',
    description:
      'Send a marked packet to a VIP, and print what each balancer on its way did with it. The balancers need the tracer plugin, and this command needs CAP_NET_RAW. A real flow with the same 5-tuple is not disturbed. Exits 0 if the packet was sent to a backend, and 1 if not.',
    flags: [
      ...fiveTupleFlags({ from: "default: this host's", sourcePort: 'default: a random one' }),
      { usage: '--fragments', help: 'send it as two fragments, and trace both' },
      { usage: '--syn', help: 'TCP: send a SYN, where the default is an ACK' },
      {
        usage: '--receiver <address>',
        help: "this host's address for reports (default: the one toward the VIP)",
      },
      { usage: '--receiver-port <port>', help: 'its UDP port (default: any free one)' },
      { usage: '--key-file <file>', help: 'a file that holds the shared key (default: $MAGLEV_TRACE_KEY)' },
      { usage: '--timeout <time>', help: 'how long to wait for reports (default: 3s)' },
      jsonFlag,
    ],
    load: () => import('./commands/trace.ts'),
  },
];

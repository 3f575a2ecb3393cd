import { randomInt } from 'node:crypto';
import { Command } from 'commander';
import { type FlowFlags, flowFlags, readFlags, withFlowOptions } from '../../../cli/flags.ts';
import { jsonOption } from '../../../cli/options.ts';
import { complain, print } from '../../../platform/output.ts';
import type { Trace } from './send.ts';

interface TraceOptions extends FlowFlags {
  readonly keyFile?: string;
  readonly fragments?: boolean;
  readonly syn?: boolean;
  readonly json?: boolean;
}

function adviceOn({ paths, refused, receiver }: Trace): string[] {
  const advice = refused.map(
    (why) => `A report was ignored: ${why}. The balancers and this command need the same key.`,
  );
  if (paths.every(({ complete }) => complete)) return advice;
  const needs = `the tracer plugin, the same key, and a way to ${receiver} over UDP, with that address in receivers`;
  return [
    ...advice,
    `To report, a balancer needs the packet, ${needs}. Its log says when it refuses a trace.`,
  ];
}

async function trace(options: TraceOptions): Promise<void> {
  const { schemas, z } = await import('../../../runtime/api.ts');
  const { describeFlow, flowSchema, plainTuple } = await import('../../inspect/flow.ts');
  const { readKey } = await import('../options.ts');
  const { describePath } = await import('./path.ts');
  const { ownAddressToward, sendTrace } = await import('./send.ts');

  const flagsSchema = z.object({
    to: schemas.address,
    receiver: schemas.address.optional(),
    receiverPort: schemas.port.default(0),
    timeout: schemas.duration.prefault('3s'),
  });
  const flags = readFlags(flagsSchema, options);
  const own = await ownAddressToward(flags.to);
  const { from = own.text, sourcePort = randomInt(49_152, 65_536), fragments, syn } = options;
  const flow = readFlags(flowSchema, { ...flowFlags(options), from, sourcePort });
  const key = readKey({ keyFile: options.keyFile });
  const result = await sendTrace(flow, { ...flags, receiver: flags.receiver ?? own, key, fragments, syn });

  const { id, paths } = result;
  const delivered = paths.every((path) => path.delivered);
  const parts = paths.map((path, piece) => (fragments ? `Fragment ${piece + 1}\n` : '') + describePath(path));
  print(
    options.json
      ? `${JSON.stringify({ id, flow: plainTuple(flow), delivered, paths })}\n`
      : `${describeFlow(flow)}, trace ${id}\n${parts.join('')}`,
  );
  for (const line of adviceOn(result)) complain(line);
  process.exitCode = delivered ? 0 : 1;
}

export const traceCommand: Command = new Command('trace')
  .summary('send a marked packet to a VIP, and print its path')
  .description(
    'Send a marked packet to a VIP, and print what each balancer on its way did with it. The balancers need the tracer plugin, and this command needs CAP_NET_RAW. A real flow with the same 5-tuple is not disturbed. Exits 0 if the packet was sent to a backend, and 1 if not.',
  );
withFlowOptions(traceCommand, { from: "default: this host's", sourcePort: 'default: a random one' })
  .option('--fragments', 'send it as two fragments, and trace both')
  .option('--syn', 'TCP: send a SYN, where the default is an ACK')
  .option('--receiver <address>', "this host's address for reports (default: the one toward the VIP)")
  .option('--receiver-port <port>', 'its UDP port (default: any free one)')
  .option('--key-file <file>', 'a file that holds the shared key (default: $MAGLEV_TRACE_KEY)')
  .option('--timeout <time>', 'how long to wait for reports (default: 3s)')
  .addOption(jsonOption())
  .action(trace);

import { randomInt } from 'node:crypto';
import { type CommandContext, schemas, z } from 'maglev-lb';
import { describeFiveTuple, type FiveTuple, fiveTupleSchema, plainFiveTuple } from '../../inspect/index.ts';
import { readKey } from '../options.ts';
import { describePath } from './path.ts';
import { ownAddressToward, sendTrace, type Trace } from './send.ts';

interface TraceOptions extends Partial<Record<keyof FiveTuple, string>> {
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

export async function run(context: CommandContext, options: TraceOptions): Promise<void> {
  const flagsSchema = z.object({
    to: schemas.address,
    receiver: schemas.address.optional(),
    receiverPort: schemas.port.default(0),
    timeout: schemas.duration.prefault('3s'),
  });
  const flags = context.readFlags(flagsSchema, options);
  const own = await ownAddressToward(flags.to);
  const { from = own.text, sourcePort = randomInt(49_152, 65_536), fragments, syn } = options;
  const flow = context.readFlags(fiveTupleSchema.strip(), { ...options, from, sourcePort });
  const key = readKey({ keyFile: options.keyFile });
  const result = await sendTrace(
    flow,
    { ...flags, receiver: flags.receiver ?? own, key, fragments, syn },
    context.packets,
  );

  const { id, paths } = result;
  const delivered = paths.every((path) => path.delivered);
  const parts = paths.map((path, piece) => (fragments ? `Fragment ${piece + 1}\n` : '') + describePath(path));
  context.print(
    options.json
      ? `${JSON.stringify({ id, flow: plainFiveTuple(flow), delivered, paths })}\n`
      : `${describeFiveTuple(flow)}, trace ${id}\n${parts.join('')}`,
  );
  for (const line of adviceOn(result)) context.complain(line);
  process.exitCode = delivered ? 0 : 1;
}

import { type CommandContext, columns } from 'maglev-lb';
import { type AdminFlags, connectAdmin } from '../../admin/index.ts';
import type { Explanation } from '../explanation.ts';
import { type FiveTuple, fiveTupleSchema, plainFiveTuple } from '../flow.ts';
import { createExplainer } from './explain-offline.ts';

interface Flags extends AdminFlags, Partial<Record<keyof FiveTuple, string>> {
  readonly live?: boolean;
  readonly json?: boolean;
}

async function explainOffline(
  context: CommandContext,
  shard: string | undefined,
  flow: FiveTuple,
): Promise<Explanation> {
  const explainer = createExplainer();
  const offline = (await context.readConfig(context.args[0])).check(shard, { plugins: [explainer.plugin] });
  const { protocol, ...ends } = plainFiveTuple(flow);
  await offline.send([context.packets[protocol](ends)]);
  const explanation = explainer.explain(flow);
  const { shards } = offline.config;
  if (explanation.vip !== undefined || shard !== undefined || shards.length === 0) return explanation;
  const note = `The VIPs of shards were not tried. Add --shard with one of ${shards.join(', ')}`;
  return {
    ...explanation,
    notes: [...explanation.notes, note],
    steps: [...explanation.steps, ['Note', note]],
  };
}

export async function run(context: CommandContext, flags: Flags): Promise<void> {
  const flow = context.readFlags(fiveTupleSchema.strip(), flags);
  let explanation: Explanation;
  if (flags.live || flags.admin !== undefined) {
    const client = await connectAdmin(context, { ...flags, config: context.args[0] });
    explanation = await client.json('GET', '/api/explain', { query: plainFiveTuple(flow) });
  } else explanation = await explainOffline(context, flags.shard, flow);
  if (flags.json) context.printJson(explanation);
  else context.print(columns(explanation.steps));
}

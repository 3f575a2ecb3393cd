import { Command } from 'commander';
import { oneLine } from '../../../platform/wording.ts';
import type { Explanation } from '../explanation.ts';
import type { FiveTuple } from '../flow.ts';
import { type AdminFlags, adminClient, withAdminOptions } from '../../admin/commands/client.ts';
import { columns } from '../../../platform/columns.ts';
import { type FlowFlags, flowFlags, readFlags, withFlowOptions } from '../../../cli/flags.ts';
import { configArgument, jsonOption, shardOption } from '../../../cli/options.ts';
import { print } from '../../../platform/output.ts';

interface ExplainOptions extends FlowFlags, AdminFlags {
  readonly live?: boolean;
  readonly json?: boolean;
}

async function explainOffline(
  path: string | undefined,
  shard: string | undefined,
  flow: FiveTuple,
): Promise<Explanation> {
  const { Simulation } = await import('../../../runtime/offline/simulation.ts');
  const { createExplainer } = await import('./explain-offline.ts');
  const { plainTuple } = await import('../flow.ts');
  const packets = await import('../../../platform/packets.ts');
  const { prepareOffline, readSource, resolveSource } = await import('../../load.ts');

  const source = await readSource(path);
  const explainer = createExplainer();
  const control = prepareOffline(() => {
    const { config, ...rest } = resolveSource(source, shard);
    return { ...rest, config: { ...config, plugins: [...config.plugins, explainer.plugin] } };
  });
  const simulation = new Simulation(control, () => {});
  await simulation.start();
  const { protocol, ...ends } = plainTuple(flow);
  simulation.receive([{ frame: packets[protocol](ends) }]);
  const explanation = explainer.explain(flow);
  const { shards } = control.config;
  if (explanation.vip !== undefined || shard !== undefined || shards.length === 0) return explanation;
  const note = `The VIPs of shards were not tried. Add --shard with one of ${shards.join(', ')}`;
  return {
    ...explanation,
    notes: [...explanation.notes, note],
    steps: [...explanation.steps, ['Note', note]],
  };
}

async function explain(path: string | undefined, options: ExplainOptions): Promise<void> {
  const { flowSchema, plainTuple } = await import('../flow.ts');
  const flow = readFlags(flowSchema, flowFlags(options));
  let explanation: Explanation;
  if (options.live || options.admin !== undefined) {
    const client = await adminClient({ ...options, config: path });
    explanation = await client.json('GET', '/api/explain', { query: plainTuple(flow) });
  } else explanation = await explainOffline(path, options.shard, flow);
  print(
    options.json
      ? `${JSON.stringify(explanation)}\n`
      : columns(explanation.steps.map((step) => step.map(oneLine))),
  );
}

export const explainCommand: Command = new Command('explain')
  .summary('say which VIP and backend a flow gets, and why')
  .description(
    'Say which VIP and backend a flow gets, and why. No traffic is sent. On a config alone it runs the pipeline in memory, and needs no root, DPDK or network. With --live or --admin it asks a running balancer, which knows health and tracked flows.',
  )
  .addArgument(configArgument())
  .addOption(shardOption());
withFlowOptions(explainCommand, { from: 'required', sourcePort: 'default: 40000' })
  .option('--live', 'ask the running balancer')
  .addOption(jsonOption());
withAdminOptions(explainCommand, { config: false }).action(explain);

import { Command } from 'commander';
import { withAdminOptions } from '../plugins/admin/commands/client.ts';
import type { PlanFlags } from '../plugins/offload/commands/plan.ts';
import { configArgument, jsonOption, shardOption } from './options.ts';
import { printResult } from './result.ts';

async function printPlan(path: string | undefined, flags: PlanFlags): Promise<void> {
  const { makePlan } = await import('../plugins/offload/commands/plan.ts');
  const { describePlan } = await import('../plugins/offload/commands/report.ts');
  await printResult(flags, makePlan(path, flags), describePlan);
}

const planCommand = new Command('plan')
  .summary('choose a switch for each VIP')
  .description(
    'Place VIPs on switches, heaviest first, and print the assignment and the software balancers needed. It changes nothing. Traffic comes from --traffic, or from the counters of running balancers: give --admin once for each.',
  )
  .addArgument(configArgument())
  .requiredOption('--topology <file>', 'the switches and links, as JSON or YAML')
  .option('--traffic <file>', "each VIP's traffic, as JSON or YAML; it overrides the counters")
  .option('--interval <time>', 'the time between the two samples of the counters', '10s')
  .option('--balancer-capacity <rate>', 'what one software balancer carries', '10Gbps')
  .option('--fresh', "give the config's present assignment no preference")
  .addOption(shardOption())
  .addOption(jsonOption())
  .action(printPlan);

withAdminOptions(planCommand, { config: false })
  .options.find(({ long }) => long === '--admin')
  ?.argParser((address, earlier: string[] = []) => [...earlier, address]);

export const offloadCommand: Command = new Command('offload')
  .summary('plan which VIPs switches serve')
  .description('Work with the offload plugin, which has switches serve the heaviest VIPs.')
  .addCommand(planCommand);

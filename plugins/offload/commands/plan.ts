// Gathers what `maglev offload plan` needs: the config, the topology and the traffic.
import { type CommandContext, type Config, type Log, schemas, show, z } from 'maglev-lb';
import { type AdminFlags, connectAdmin } from '../../admin/index.ts';
import { assignmentOf, type Options } from '../options.ts';
import { NO_TABLES, type Topology, type Traffic } from '../plan/model.ts';
import { type OffloadPlan, planOffload } from '../plan/plan.ts';
import { capacity } from '../plan/rates.ts';
import { measureRates } from './counters.ts';
import { IF_EMPTY, resolveTopology, resolveTraffic } from './files.ts';
import { describePlan } from './report.ts';

export interface PlanFlags extends Omit<AdminFlags, 'admin' | 'config'> {
  readonly topology: string;
  readonly traffic?: string;
  readonly admin?: readonly string[];
  readonly interval: string;
  readonly balancerCapacity: string;
  readonly fresh?: boolean;
}

const flagsSchema = z.object({
  balancerCapacity: capacity,
  interval: schemas.duration.refine((ms) => ms >= 100 && ms <= 3_600_000, 'must be from 100ms to 1h'),
});

function warnOf(log: Log, names: readonly string[], what: string): void {
  if (names.length === 0) return;
  const more = names.length > 5 ? ` and ${names.length - 5} more` : '';
  log.warn(`${names.slice(0, 5).map(show).join(', ')}${more}: ${what}`);
}

function optionsIn({ plugins }: Config): Options | undefined {
  return plugins.find(({ definition }) => definition.name === 'offload')?.options as Options | undefined;
}

/** Once the plugin lists switches, a plan must keep to those, and to the entries that it may take of each. */
function within(topology: Topology, listed: Options['switches'], log: Log): Topology {
  if (listed.length === 0) return topology;
  const allowed = new Map(listed.map(({ name, tables }) => [name, tables]));
  const known = new Set(topology.switches.map(({ name }) => name));
  warnOf(
    log,
    [...allowed.keys()].filter((name) => !known.has(name)),
    "among the config's switches but not in the topology, so the plan puts no VIP there",
  );
  const switches = topology.switches.map((each) => {
    const most = allowed.get(each.name) ?? NO_TABLES;
    const least = (table: keyof typeof most): number => Math.min(each.tables[table], most[table]);
    return { ...each, tables: { host: least('host'), ecmp: least('ecmp'), tunnel: least('tunnel') } };
  });
  return { ...topology, switches };
}

export async function planFromFiles(context: CommandContext, flags: PlanFlags): Promise<OffloadPlan> {
  const [path] = context.args;
  const { balancerCapacity, interval } = context.readFlags(flagsSchema, flags);
  const network = resolveTopology(await context.readData(flags.topology, IF_EMPTY), flags.topology);
  const file = await context.readConfig(path);
  const shard = file.check(flags.shard, { quiet: true });
  // Plugins may add backends, which take a switch's entries like any other.
  const served = (await shard.vips()).map(({ config, backends }) => ({ ...config, members: backends }));
  const config = { ...shard.config, vips: served };
  const options = optionsIn(config);
  const topology = within(network, options?.switches ?? [], context.log);

  let traffic = new Map<string, Traffic>();
  if (flags.traffic !== undefined) {
    // One file can serve every shard.
    const configs = config.shards.length > 0 ? file.shards() : [config];
    const vips = new Map(configs.flatMap((each) => each.vips.map((vip) => [vip.name, vip])));
    traffic = resolveTraffic(await context.readData(flags.traffic, IF_EMPTY), flags.traffic, topology, vips);
  }
  if (flags.admin !== undefined || flags.traffic === undefined) {
    const clients = await Promise.all(
      (flags.admin ?? [undefined]).map((admin) => connectAdmin(context, { ...flags, admin, config: path })),
    );
    for (const [name, rate] of await measureRates(clients, interval)) {
      if (!traffic.has(name)) traffic.set(name, { rate });
    }
  }

  const present = options ? assignmentOf(options) : new Map<string, string>();
  const plan = planOffload({ config, topology, traffic, present, balancerCapacity, fresh: flags.fresh });
  warnOf(
    context.log,
    plan.unmeasured,
    'traffic unknown, and left out of every figure. Give it in a --traffic file',
  );
  return plan;
}

export async function run(context: CommandContext, flags: PlanFlags): Promise<void> {
  await context.printResult(planFromFiles(context, flags), describePlan);
}

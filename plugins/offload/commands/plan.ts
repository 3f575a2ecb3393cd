// Gathers what `maglev offload plan` needs: the config, the topology and the traffic.
import { z } from 'zod';
import type { Config } from '../../../core/config/model.ts';
import { schemas } from '../../../core/config/values.ts';
import { show } from '../../../platform/wording.ts';
import { everyShard, loadConfig, plainLog } from '../../load.ts';
import { assignmentOf, type Options } from '../options.ts';
import { NO_TABLES, type Topology, type Traffic } from '../plan/model.ts';
import { type OffloadPlan, planOffload } from '../plan/plan.ts';
import { capacity } from '../plan/rates.ts';
import { type AdminFlags, adminClient } from '../../admin/commands/client.ts';
import { readFlags } from '../../../cli/flags.ts';
import { measureRates } from './counters.ts';
import { readData, resolveTopology, resolveTraffic } from './files.ts';
import { withAddedBackends } from '../../../runtime/offline/planned.ts';

export interface PlanFlags extends Omit<AdminFlags, 'admin' | 'config'> {
  readonly topology: string;
  readonly traffic?: string;
  readonly admin?: readonly string[];
  readonly interval: string;
  readonly balancerCapacity: string;
  readonly fresh?: boolean;
  readonly json?: boolean;
}

const flagsSchema = z.object({
  balancerCapacity: capacity,
  interval: schemas.duration.refine((ms) => ms >= 100 && ms <= 3_600_000, 'must be from 100ms to 1h'),
});

function warnOf(names: readonly string[], what: string): void {
  if (names.length === 0) return;
  const more = names.length > 5 ? ` and ${names.length - 5} more` : '';
  plainLog.warn(`${names.slice(0, 5).map(show).join(', ')}${more}: ${what}`);
}

function optionsIn({ plugins }: Config): Options | undefined {
  return plugins.find(({ definition }) => definition.name === 'offload')?.options as Options | undefined;
}

/** Once the plugin lists switches, a plan must keep to those, and to the entries that it may take of each. */
function within(topology: Topology, listed: Options['switches']): Topology {
  if (listed.length === 0) return topology;
  const allowed = new Map(listed.map(({ name, tables }) => [name, tables]));
  const known = new Set(topology.switches.map(({ name }) => name));
  warnOf(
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

export async function makePlan(path: string | undefined, flags: PlanFlags): Promise<OffloadPlan> {
  const { balancerCapacity, interval } = readFlags(flagsSchema, flags);
  const network = resolveTopology(await readData(flags.topology), flags.topology);
  const { source, control } = await loadConfig(path, flags.shard);
  const config = await withAddedBackends(control);
  const options = optionsIn(config);
  const topology = within(network, options?.switches ?? []);

  let traffic = new Map<string, Traffic>();
  if (flags.traffic !== undefined) {
    // One file can serve every shard.
    const configs = config.shards.length > 0 ? everyShard(source) : [config];
    const vips = new Map(configs.flatMap((each) => each.vips.map((vip) => [vip.name, vip])));
    traffic = resolveTraffic(await readData(flags.traffic), flags.traffic, topology, vips);
  }
  if (flags.admin !== undefined || flags.traffic === undefined) {
    const clients = await Promise.all(
      (flags.admin ?? [undefined]).map((admin) => adminClient({ ...flags, admin, config: path })),
    );
    for (const [name, rate] of await measureRates(clients, interval)) {
      if (!traffic.has(name)) traffic.set(name, { rate });
    }
  }

  const present = options ? assignmentOf(options) : new Map<string, string>();
  const plan = planOffload({ config, topology, traffic, present, balancerCapacity, fresh: flags.fresh });
  warnOf(plan.unmeasured, 'traffic unknown, and left out of every figure. Give it in a --traffic file');
  return plan;
}

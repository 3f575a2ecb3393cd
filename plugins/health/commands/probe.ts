// What `maglev probe` does: one round, or one after another.

import type { AddressInfo } from 'node:net';
import { setTimeout } from 'node:timers/promises';
import { type CommandContext, columns, schemas, show, suggestion, UserError, type Vip, z } from 'maglev-lb';
import { listenAddressSchema } from '../../admin/index.ts';
import { mayReplace, metricsOf, serveMetrics, writeMetrics } from './metrics.ts';
import { type Probe, planProbes, type Unprobed } from './plan.ts';
import { type Result, runRound } from './round.ts';

const DEFAULT_INTERVAL = 15_000;
const period = schemas.duration.refine((ms) => ms >= 10, 'is too short. Use at least "10ms"');

const flagsSchema = z
  .object({
    shard: z.string().optional(),
    vip: schemas.name.optional(),
    address: schemas.address.optional(),
    port: schemas.port.optional(),
    timeout: period.prefault('2s'),
    interval: period.optional(),
    rounds: schemas.integer(1, 1e9).optional(),
    metricsFile: z.string().min(1).optional(),
    listen: listenAddressSchema.optional(),
    json: z.boolean().optional(),
  })
  .refine(({ vip, address, port }) => vip !== undefined || (address ?? port) === undefined, {
    path: ['vip'],
    error: 'is missing. --address and --port are for one VIP',
  });
type Flags = z.output<typeof flagsSchema>;

/** Without a shard it plans for every VIP in the file, since a client sees them all. */
async function planFor(context: CommandContext, flags: Flags): Promise<(Probe | Unprobed)[]> {
  const source = await context.readConfig(context.args[0]);
  const { config } = source.check(flags.shard, { quiet: true });
  const { metricsFile: file } = flags;
  if (file !== undefined && !mayReplace(file, source.path))
    throw new UserError('--metrics-file: that is the config, or not a plain file. Choose another path');
  const configs = flags.shard === undefined && config.shards.length > 0 ? source.shards() : [config];
  const names = new Set<string>();
  const isWanted = ({ name }: Vip): boolean =>
    !names.has(name) && !!names.add(name) && (flags.vip ?? name) === name;
  const plan = configs.flatMap((each) => planProbes(each, each.vips.filter(isWanted), flags));
  if (plan.length > 0) return plan;
  if (flags.vip === undefined || names.size === 0) throw new UserError(`${source.name} has no VIP to probe`);
  throw new UserError(`${source.name}: no VIP named ${show(flags.vip)}. ${suggestion(flags.vip, names)}`);
}

function tableOf(results: readonly Result[]): string {
  const rows = results.map(
    ({ vip, address = '-', protocol, port = 'all', probe = '-', status, milliseconds, reason }) => {
      const latency = milliseconds === undefined ? '-' : `${milliseconds.toFixed(1)} ms`;
      const said = `${status}${reason === undefined ? '' : `: ${reason}`}`;
      return [vip, address, `${protocol} ${port}`, probe, latency, said];
    },
  );
  return columns([['VIP', 'Address', 'Port', 'Probe', 'Latency', 'Result'], ...rows]);
}

/** Nothing is down, and something was probed. */
function isWell(results: readonly Result[]): boolean {
  return results.some(({ status }) => status === 'up') && !results.some(({ status }) => status === 'down');
}

export async function run(context: CommandContext, options: object): Promise<void> {
  const flags = context.readFlags(flagsSchema, options);
  const plan = await planFor(context, flags);
  const { interval = DEFAULT_INTERVAL, rounds = flags.interval || flags.listen ? Infinity : 1 } = flags;
  let metrics: string | undefined;
  const server = flags.listen && (await serveMetrics(flags.listen, () => metrics));
  if (server) context.complain(`Serving /metrics on port ${(server.address() as AddressInfo).port}`);

  const stop = new AbortController();
  if (rounds > 1) for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => stop.abort());
  let results: Result[] = [];
  try {
    for (let round = 1; !stop.signal.aborted; round++) {
      const next = performance.now() + interval;
      const before = results;
      results = await runRound(plan, flags.timeout);
      metrics = metricsOf(results, Date.now());
      if (flags.metricsFile !== undefined) writeMetrics(flags.metricsFile, metrics);
      const news = results.filter(({ status }, i) => status !== before[i]?.status);
      if (!flags.json && news.length > 0)
        context.print((rounds > 1 ? `${new Date().toISOString()}\n` : '') + tableOf(news));
      if (round === rounds) break;
      await setTimeout(Math.max(0, next - performance.now()), undefined, { signal: stop.signal }).catch(
        () => {},
      );
    }
  } finally {
    server?.close().closeAllConnections();
  }
  if (flags.json) context.printJson({ ok: isWell(results), results });
  // A monitor that is told to stop has not failed.
  process.exitCode = stop.signal.aborted || isWell(results) ? 0 : 1;
}

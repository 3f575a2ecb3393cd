// A config as a plugin's command sees it.
import { isDeepStrictEqual } from 'node:util';
import type { Config } from '../core/config/model.ts';
import type { ConfigFile, OfflineShard, OfflineVip } from '../core/parts/commands.ts';
import { plainLog } from '../platform/output.ts';
import { everyShard, prepareOffline, prepareShards, readSource, resolveSource } from '../plugins/load.ts';
import { fingerprintOf } from '../runtime/config/fingerprint.ts';
import { fleetPartOf, withFleetPart } from '../runtime/config/fleet.ts';
import { ConfigError, fileError } from '../runtime/config/problems.ts';
import type { Resolved, Source } from '../runtime/config/resolve.ts';
import type { Control } from '../runtime/control/control.ts';
import { prepare } from '../runtime/control/prepare.ts';
import { planOf } from '../runtime/offline/planned.ts';
import { Simulation } from '../runtime/offline/simulation.ts';
import { findVipIn } from './vips.ts';

async function vipsOf(control: Control): Promise<readonly OfflineVip[]> {
  const plan = await planOf(control);
  return (
    plan?.vips ??
    control.config.vips.map((config) => ({ config, members: config.members, backends: config.members }))
  );
}

async function startPipeline(control: Control): Promise<OfflineShard['send']> {
  const sent: Buffer[] = [];
  const simulation = new Simulation(control, (frame) => sent.push(Buffer.from(frame)));
  await simulation.start();
  return async (frames) => {
    simulation.receive(frames.map((frame) => ({ frame })));
    return sent.splice(0);
  };
}

function check(source: Source, ...[shard, options = {}]: Parameters<ConfigFile['check']>): OfflineShard {
  const resolve = (): Resolved => {
    const { config, ...rest } = resolveSource(source, shard);
    const added = (options.plugins ?? []).map(({ definition, options: given }) => ({
      definition,
      options: definition.options?.parse(given),
    }));
    return { ...rest, config: { ...config, plugins: [...config.plugins, ...added] } };
  };
  const prepareQuietly = (): Control => prepare(resolve, { log: plainLog }).control;
  // A controller starts only once, so a command that both plans and sends needs a second.
  const unused = [options.quiet ? prepareQuietly() : prepareOffline(resolve)];
  const take = (): Control => unused.pop() ?? prepareQuietly();
  let vips: Promise<readonly OfflineVip[]> | undefined;
  let pipeline: Promise<OfflineShard['send']> | undefined;
  return {
    config: unused[0].config,
    vips() {
      vips ??= vipsOf(take());
      return vips;
    },
    async send(frames) {
      pipeline ??= startPipeline(take());
      return (await pipeline)(frames);
    },
  };
}

function configFor(source: Source, plugin: string, shard: string | undefined): Config {
  try {
    return resolveSource(source, shard).config;
  } catch (error) {
    if (!(error instanceof ConfigError && error.partial) || error.partial.config.shard !== shard) throw error;
    const { config } = error.partial;
    const isOn = config.plugins.some(({ definition }) => definition.name === plugin);
    // The entry that could not be read may be this very plugin's.
    if (!isOn && error.problems.some(({ path }) => path.includes('plugins'))) throw error;
    return config;
  }
}

/** Validates every shard, both as written and as the JSON that balancers will get. */
function fleetPart(source: Source, shard: string | undefined): ReturnType<ConfigFile['fleetPart']> {
  const [config] = Array.from(prepareShards(source, shard), (control) => control.config);
  const json = `${JSON.stringify(fleetPartOf(source.data))}\n`;
  const data = withFleetPart(source.data, JSON.parse(json));
  const back = resolveSource({ ...source, file: `${source.file} as JSON`, data }, shard).config;
  if (!isDeepStrictEqual([back.pools, back.vips], [config.pools, config.vips])) {
    throw fileError(source.file, 'its pools or VIPs hold a value that JSON cannot. Use plain data');
  }
  return { json, config, fingerprint: () => fingerprintOf(config) };
}

export async function readConfigFile(path: string | undefined): Promise<ConfigFile> {
  const source = await readSource(path);
  return {
    name: source.file,
    path: source.path,
    check: (shard, options) => check(source, shard, options),
    shards: () => everyShard(source),
    async findVip(name) {
      const { control, at } = findVipIn(source, name);
      return (await vipsOf(control))[at];
    },
    configFor: (plugin, shard) => configFor(source, plugin, shard),
    fleetPart: (shard) => fleetPart(source, shard),
  };
}

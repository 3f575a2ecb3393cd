// Validates a whole config, every shard of it, and resolves it for one shard.

import { limits } from '../../core/config/limits.ts';
import { findMembers, reachedPools } from '../../core/config/members.ts';
import type { Config, KeyPath, Problem } from '../../core/config/model.ts';
import type { Plugin } from '../../core/plugin.ts';
import { atOnce, inSlices, type Steps } from '../../platform/steps.ts';
import { expected, show, suggestion } from '../../platform/wording.ts';
import {
  type Catalogue,
  type Definitions,
  definitionsIn,
  type Entry,
  type Layer,
  mergeLayers,
  readLayer,
  standardLayer,
  validateOptions,
} from './layers.ts';
import { type Machine, readMachine } from './machine.ts';
import { type KeyUse, keysOf, PluginKeys } from './plugin-keys.ts';
import { type PoolSection, readPools, readReferences } from './pools.ts';
import { fileError, Reading } from './problems.ts';
import { type Fields, isObject, readFields, readNamed, readObject } from './read.ts';
import { checkRequirements } from './requirements.ts';
import { machineShape, topShape } from './shapes.ts';
import { readPrefixGroups, readVips, type VipEntry } from './vips.ts';

export { type Catalogue, findPluginDefinitions } from './layers.ts';
export { ConfigError } from './problems.ts';

export interface Resolved {
  readonly config: Config;
  readonly warnings: Problem[];
  /** The key path of each plugin's options, by plugin name. */
  readonly pluginPaths: ReadonlyMap<string, KeyPath>;
  /** The plugins that are on and came with the package. They yield to a user's in a clash of names. */
  readonly builtIn?: ReadonlySet<string>;
  /**
   * In a reload of a script: for each plugin that differs from the one that runs, the way to the difference.
   * Without it, only the text of the plugins' own two functions can be compared.
   */
  readonly pluginChanges?: ReadonlyMap<string, string>;
  /** For a script with plugins of its own: runs it again, as a packet thread does, and swaps their code in. */
  readonly pluginsForThread?: (definitions: Definitions) => Promise<Definitions>;
}

/** What one process runs: a shard, or the top level. */
interface View {
  readonly shard: string | undefined;
  readonly fields: Fields;
  readonly path: KeyPath;
  readonly machine: Machine;
  /** The plugins that this view itself lists. */
  readonly layer: Layer;
  /** The plugins that are on. */
  readonly entries: readonly Entry[];
}

type Vips = ReadonlyMap<string, VipEntry>;
type Served = ReadonlyMap<View, readonly VipEntry[]>;

export interface Source {
  /** The name that messages show. */
  readonly file: string;
  readonly data: unknown;
}

interface Options {
  readonly catalogue: Catalogue;
  readonly shard?: string;
}

/** A valid config, resolved for the shard that was asked for. */
interface Whole {
  readonly resolved: Resolved;
  others(): Generator<Resolved>;
}

const layerKeys = ['port', 'plugins', 'disable', 'vips'];
const topKeys = [...layerKeys, 'pools', 'prefixGroups', 'shards'];

/** The top level, then each shard. */
function readViews(data: Fields, machine: Machine, catalogue: Catalogue, report: Reading): View[] {
  const top = readLayer(data, [], definitionsIn(catalogue), report);
  const below = [standardLayer(catalogue), top];
  const views: View[] = [
    { shard: undefined, fields: data, path: [], machine, layer: top, entries: mergeLayers(below) },
  ];
  const shards = readNamed(data.shards ?? {}, ['shards'], report);
  report.limit(['shards'], shards.size, limits.shards, 'shards');
  for (const [shard, { value, path }] of shards) {
    const fields = readObject(value, path, report) ?? { vips: [] };
    const valid = readFields(machineShape, fields, path, report, layerKeys);
    const layer = readLayer(fields, path, definitionsIn(catalogue, [top]), report);
    const own = readMachine(fields, valid, path, report, machine);
    views.push({ shard, fields, path, machine: own, layer, entries: mergeLayers([...below, layer]) });
  }
  const layers = views.map((view) => view.layer);
  const known = definitionsIn(catalogue, layers);
  for (const { value, path } of layers.flatMap((layer) => layer.disable)) {
    if (!known.has(value)) report.missing(path, 'plugin', value, known);
  }
  const builtIn = definitionsIn(catalogue);
  for (const view of views) checkRequirements({ ...view, layers: [top, view.layer] }, builtIn, report);
  return views;
}

/** Validates the options of every plugin that is listed or on, once each. */
function readOptions(views: readonly View[], report: Reading): Map<Entry, Plugin | undefined> {
  const entries = new Set(views.flatMap((view) => [...view.layer.entries.values(), ...view.entries]));
  return new Map([...entries].map((entry) => [entry, validateOptions(entry, report)]));
}

/** The VIPs of each view, in the order of the file. */
function* assignVips([top, ...shards]: readonly View[], vips: Vips, report: Reading): Steps<Served> {
  const served = new Map([top, ...shards].map((view): [View, VipEntry[]] => [view, []]));
  const claims = new Map<string, View[]>();
  for (const view of shards) {
    const path = [...view.path, 'vips'];
    if (view.fields.vips === undefined) report.error(path, expected('a list of VIP names', undefined));
    for (const { value } of readReferences(view.fields.vips, path, 'VIP', vips, report)) {
      if (!claims.get(value)?.push(view)) claims.set(value, [view]);
    }
    yield;
  }
  for (const [name, entry] of vips)
    for (const view of claims.get(name) ?? [top]) served.get(view)?.push(entry);
  return served;
}

/** Reports each key that is set where its plugin is off. */
function* checkKeyUses(served: Served, section: PoolSection, report: Reading): Steps<void> {
  const reported = new Set<KeyUse>();
  const check = (uses: readonly KeyUse[] | undefined, on: ReadonlySet<string>, shard?: string): void => {
    for (const use of uses ?? []) {
      if (on.has(use.id) || reported.has(use)) continue;
      reported.add(use);
      const where = shard === undefined ? '' : ` in the shard ${show(shard)}`;
      const advice = 'Turn it on with plugins or disable, or remove this key';
      report.error(use.path, `needs the plugin ${show(use.plugin)}, which is off${where}. ${advice}`);
    }
  };
  const onAnywhere = new Set<string>();
  for (const [view, vips] of served) {
    const on = keysOf(view.entries, report);
    for (const id of on) onAnywhere.add(id);
    for (const vip of vips) check(vip.uses, on, view.shard);
    const names = vips.flatMap((vip) => vip.pools);
    for (const pool of reachedPools(section.pools, names)) check(section.uses.get(pool.name), on, view.shard);
    yield;
  }
  for (const uses of section.uses.values()) check(uses, onAnywhere);
}

/** Looks for conflicts in the pools that no VIP uses. One in an inner pool shows in the outermost too. */
function* checkUnusedPools(section: PoolSection, vips: Vips): Steps<void> {
  const covered = new Set([...vips.values(), ...section.pools.values()].flatMap((owner) => owner.pools));
  for (const name of section.pools.keys()) {
    if (!covered.has(name)) yield* findMembers(section, [name], section.observer);
    yield;
  }
}

function selectView(views: readonly View[], shard: string | undefined, report: Reading): View {
  const view = views.find((one) => one.shard === shard);
  if (view) return view;
  const names = views.flatMap((one) => one.shard ?? []);
  const advice =
    names.length > 0 ? suggestion(String(shard), names) : 'This config has none: leave out --shard';
  report.error(['shards'], `no shard named ${show(shard)}. ${advice}`);
  return views[0];
}

function* readWhole(source: Source, { catalogue, shard }: Options): Steps<Whole> {
  const { file, data } = source;
  if (!isObject(data)) throw fileError(file, `the config ${expected('an object with pools and vips', data)}`);
  const report = new Reading(file);
  const top = readFields(topShape, data, [], report, topKeys);
  const views = readViews(data, readMachine(data, top, [], report), catalogue, report);
  const chosen = selectView(views, shard, report);
  const plugins = readOptions(views, report);

  const everyPlugin = [...chosen.entries, ...plugins.keys(), ...catalogue.standard, ...catalogue.optional];
  const definitions = everyPlugin.map((plugin) => plugin.definition);
  const keys = {
    pool: new PluginKeys('pool', definitions, report),
    backend: new PluginKeys('backend', definitions, report),
    vip: new PluginKeys('vip', definitions, report),
  };
  const groups = yield* readPrefixGroups(data.prefixGroups ?? {}, report);
  const section = yield* readPools(data.pools, keys.pool, keys.backend, report);
  const vips = yield* readVips(data.vips, groups, section, keys.vip, report);
  yield* checkUnusedPools(section, vips);
  const served = yield* assignVips(views, vips, report);
  yield* checkKeyUses(served, section, report);

  const common = {
    file,
    shards: views.flatMap((one) => one.shard ?? []),
    hashSeed: top.hashSeed ?? 0,
    prefixGroups: [...groups.values()].flatMap((entry) => entry?.group ?? []),
    pools: section.pools,
  };
  const everyVip = [...vips.values()].flatMap((entry) => entry.vip ?? []);
  const resolveView = (view: View, warnings: Problem[]): Resolved => {
    const own = new Set(served.get(view)?.flatMap((entry) => entry.vip ?? []));
    const config: Config = {
      ...common,
      ...view.machine,
      shard: view.shard,
      vips: [...own],
      otherVips: everyVip.filter((vip) => !own.has(vip)),
      plugins: view.entries.flatMap((entry) => plugins.get(entry) ?? []),
    };
    const pluginPaths = new Map(view.entries.map(({ definition, path }) => [definition.name, path]));
    const shipped = definitionsIn(catalogue.shipped ?? catalogue);
    const ours = view.entries.filter(({ definition }) => shipped.get(definition.name) === definition);
    return { config, warnings, pluginPaths, builtIn: new Set(ours.map(({ definition }) => definition.name)) };
  };
  const resolved = resolveView(chosen, report.warnings);
  report.throwErrors(file, resolved);
  if (shard === undefined && vips.size > 0 && resolved.config.vips.length === 0) {
    report.warn(['shards'], 'every VIP belongs to a shard, so a process without --shard serves none');
  }
  return {
    resolved,
    *others() {
      for (const view of views.filter((one) => one !== chosen)) {
        // A shard's own plugin may give a key another meaning, and then the keys must be read again.
        const own = view.entries.flatMap(({ definition }) => definition.keys ?? []);
        yield own.every((key) => keys[key.scope].has(key))
          ? resolveView(view, [])
          : { ...resolveConfig(source, { catalogue, shard: view.shard }), warnings: [] };
      }
    },
  };
}

/** Throws a `ConfigError` that lists every error in the config, whichever shard it is in. */
export function resolveConfig(source: Source, options: Options): Resolved {
  return atOnce(readWhole(source, options)).resolved;
}

/** `resolveConfig` for a running balancer, whose main thread has other work. */
export async function resolveInSlices(source: Source, options: Options): Promise<Resolved> {
  return (await inSlices(readWhole(source, options))).resolved;
}

/** The given shard, which carries the warnings, and then each of the others. The config is read once. */
export function* resolveShards(source: Source, options: Options): Generator<Resolved, void> {
  const { resolved, others } = atOnce(readWhole(source, options));
  yield resolved;
  yield* others();
}

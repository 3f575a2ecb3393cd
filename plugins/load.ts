import type { Config } from '../core/config/model.ts';
import type { PluginDefinition } from '../core/plugin.ts';
import { messageOf } from '../platform/errors.ts';
import { plainLog } from '../platform/output.ts';
import { evaluateConfig } from '../runtime/config/evaluate.ts';
import {
  type Catalogue,
  definitionsIn,
  findOwnPlugins,
  findPluginDefinitions,
} from '../runtime/config/layers.ts';
import { type ConfigSource, readConfigSource } from '../runtime/config/load.ts';
import { catalogueWith, evaluateModules, type PluginModule } from '../runtime/config/plugin-module.ts';
import { fileError, formatProblem } from '../runtime/config/problems.ts';
import { type Resolved, resolveConfig, resolveInSlices, resolveShards } from '../runtime/config/resolve.ts';
import { parseAside } from '../runtime/config/text.ts';
import type { Control } from '../runtime/control/control.ts';
import { type LocalSource, userCodeOf } from '../runtime/control/loader.ts';
import { prepare } from '../runtime/control/prepare.ts';
import { catalogue } from './built-in.ts';
import { modules } from './host.ts';

export { plainLog };

export interface LoadedSource extends ConfigSource, Pick<LocalSource, 'snapshots'> {
  readonly modules: readonly PluginModule[];
}

/** The modules of `--plugin`. Like the catalogue that they extend, they hold for the whole process. */
let given: readonly PluginModule[] = [];

async function loadPlugins(names: readonly string[]): Promise<PluginModule[]> {
  if (names.length === 0) return [];
  const { loadModules } = await import('../runtime/config/load-modules.ts');
  return loadModules(names, modules);
}

/** Loads paths or packages, whose plugins every config that this process reads can then `use`. */
export async function usePlugins(names: readonly string[]): Promise<readonly PluginModule[]> {
  given = await loadPlugins(names);
  return given;
}

function catalogueOf(source: LocalSource): Catalogue {
  return catalogueWith(catalogue, source.modules);
}

/** Notes what the user's own plugins reach before any of them runs, so that a reload can see what changed. */
async function withSnapshots(source: LoadedSource): Promise<LoadedSource> {
  const code = userCodeOf(source);
  // Node may be built without its inspector.
  if (code === '' || !process.features.inspector) return source;
  const own = findOwnPlugins(source.data, catalogueOf(source), catalogue);
  if (own.size === 0) return source;
  const { takeSnapshots } = await import('../runtime/plugin-changes/snapshot.ts');
  return { ...source, snapshots: await takeSnapshots(own, code) };
}

/** `plugins` are paths or packages, in place of those of `--plugin`. */
export async function readSource(
  path: string | undefined,
  plugins?: readonly string[],
): Promise<LoadedSource> {
  const source = await readConfigSource(path, modules);
  return withSnapshots({ ...source, modules: plugins ? await loadPlugins(plugins) : given });
}

/** The user's plugins that are on in any shard of a config, which need not be valid. */
export function ownPluginsIn(source: LocalSource): PluginDefinition[] {
  const all = [...findOwnPlugins(source.data, catalogueOf(source), catalogue).values()].flat();
  return [...new Map(all.map((definition) => [definition.name, definition])).values()];
}

/** The plugins that do not ship with the package. */
export function ownPluginsOf({ plugins }: Config): Config['plugins'] {
  const builtIn = definitionsIn(catalogue);
  return plugins.filter(({ definition }) => definition !== builtIn.get(definition.name));
}

/** In `maglev run`, a plugin's `forward` shares no variable with its `control` or with other threads. */
function withThreadPlugins(source: LocalSource & Partial<ConfigSource>, resolved: Resolved): Resolved {
  const { file, path, bundle } = source;
  const own = ownPluginsOf(resolved.config);
  if (userCodeOf(source) === '' || path === undefined || own.length === 0) return resolved;
  const failed = (error: unknown): never => {
    throw fileError(file, `failed when it ran again for a packet thread: ${messageOf(error)}`);
  };
  return {
    ...resolved,
    async pluginsForThread(definitions) {
      const data =
        bundle === undefined ? source.data : await evaluateConfig(bundle, path, modules).catch(failed);
      const fresh = catalogueWith(
        catalogue,
        await evaluateModules(source.modules ?? [], modules).catch(failed),
      );
      const all = new Map(definitions);
      for (const { definition } of own) all.delete(definition.name);
      return new Map([...findPluginDefinitions(data, fresh, resolved.config.shard), ...all]);
    },
  };
}

export function resolveSource(source: LocalSource, shard: string | undefined): Resolved {
  return withThreadPlugins(source, resolveConfig(source, { catalogue: catalogueOf(source), shard }));
}

/** `readSource` and `resolveSource` for a running balancer, whose main thread they never hold for long. */
export const whileServing = {
  async read(path: string): Promise<LoadedSource> {
    const source = await readConfigSource(path, modules, parseAside);
    return withSnapshots({ ...source, modules: await loadPlugins(given.map(({ file }) => file)) });
  },
  resolve: (source: LocalSource, shard: string | undefined): Promise<Resolved> =>
    resolveInSlices(source, { catalogue: catalogueOf(source), shard }),
};

/** The port, once `--interface` has had its say. */
export function portWith({ port }: Config, name: string | undefined): Config['port'] {
  const driver = (port?.kind === 'interface' && port.driver) || 'af_packet';
  return name === undefined ? port : { kind: 'interface', interface: name, driver };
}

/** Sets the plugins up without a network, and prints the config's warnings. */
export function prepareOffline(resolve: () => Resolved): Control {
  const { control, warnings } = prepare(resolve, { log: plainLog });
  for (const warning of warnings) plainLog.warn(formatProblem(control.config.file, warning));
  return control;
}

/** `prepareOffline` for the given shard, and then for each of the others as it is asked for. */
export function* prepareShards(source: LocalSource, shard?: string): Generator<Control> {
  const shards = resolveShards(source, { catalogue: catalogueOf(source), shard });
  const complete = (resolved: Resolved): Resolved => withThreadPlugins(source, resolved);
  yield prepareOffline(() => complete(shards.next().value as Resolved));
  for (const other of shards) yield prepareOffline(() => complete(other));
}

/** The config of every shard, and of the VIPs that none claims. */
export function everyShard(source: LocalSource): Config[] {
  return Array.from(resolveShards(source, { catalogue: catalogueOf(source) }), ({ config }) => config);
}

/** Reads a config and checks it fully. It leaves the warnings to whoever runs the config. */
export async function loadConfig(
  path: string | undefined,
  shard?: string,
  plugins?: readonly string[],
): Promise<{ source: LoadedSource; config: Config; control: Control }> {
  const source = await readSource(path, plugins);
  const { control } = prepare(() => resolveSource(source, shard), { log: plainLog });
  return { source, config: control.config, control };
}

import type { Config } from '../core/config/model.ts';
import { messageOf } from '../platform/errors.ts';
import { type Log, logTo } from '../platform/log.ts';
import { complain } from '../platform/output.ts';
import { oneLine } from '../platform/wording.ts';
import { evaluateConfig } from '../runtime/config/evaluate.ts';
import { definitionsIn, findOwnPlugins, findPluginDefinitions } from '../runtime/config/layers.ts';
import { type ConfigSource, readConfigSource } from '../runtime/config/load.ts';
import { fileError, formatProblem } from '../runtime/config/problems.ts';
import {
  type Resolved,
  resolveConfig,
  resolveInSlices,
  resolveShards,
  type Source,
} from '../runtime/config/resolve.ts';
import { parseAside } from '../runtime/config/text.ts';
import type { Control } from '../runtime/control/control.ts';
import type { LocalSource } from '../runtime/control/loader.ts';
import { prepare } from '../runtime/control/prepare.ts';
import { catalogue } from './built-in.ts';
import { modules } from './host.ts';

/** The log of commands that run once: plain lines on standard error. */
export const plainLog: Log = logTo((level, message) => {
  if (level !== 'debug') complain(`${level === 'warn' ? 'warning' : level}: ${oneLine(message)}`);
});

/** Notes what a script's own plugins reach before any of them runs, so that a reload can see what changed. */
async function withSnapshots(source: ConfigSource): Promise<ConfigSource & LocalSource> {
  const { data, bundle } = source;
  // Node may be built without its inspector.
  if (bundle === undefined || !process.features.inspector) return source;
  const own = findOwnPlugins(data, catalogue);
  if (own.size === 0) return source;
  const { takeSnapshots } = await import('../runtime/plugin-changes/snapshot.ts');
  return { ...source, snapshots: await takeSnapshots(own, bundle) };
}

export function readSource(path: string | undefined): Promise<ConfigSource> {
  return readConfigSource(path, modules).then(withSnapshots);
}

/** The plugins that do not ship with the package. */
export function ownPluginsOf({ plugins }: Config): Config['plugins'] {
  const builtIn = definitionsIn(catalogue);
  return plugins.filter(({ definition }) => definition !== builtIn.get(definition.name));
}

/** In `maglev run`, a plugin's `forward` shares no variable with its `control` or with other threads. */
function withThreadPlugins(
  { file, path, bundle }: Source & Partial<ConfigSource>,
  resolved: Resolved,
): Resolved {
  const own = ownPluginsOf(resolved.config);
  if (bundle === undefined || path === undefined || own.length === 0) return resolved;
  return {
    ...resolved,
    async pluginsForThread(definitions) {
      const data = await evaluateConfig(bundle, path, modules).catch((error: unknown) => {
        throw fileError(file, `failed when it ran again for a packet thread: ${messageOf(error)}`);
      });
      const all = new Map(definitions);
      for (const { definition } of own) all.delete(definition.name);
      return new Map([...findPluginDefinitions(data, catalogue, resolved.config.shard), ...all]);
    },
  };
}

export function resolveSource(source: Source, shard: string | undefined): Resolved {
  return withThreadPlugins(source, resolveConfig(source, { catalogue, shard }));
}

/** `readSource` and `resolveSource` for a running balancer, whose main thread they never hold for long. */
export const whileServing = {
  read: (path: string): Promise<ConfigSource> =>
    readConfigSource(path, modules, parseAside).then(withSnapshots),
  resolve: (source: Source, shard: string | undefined): Promise<Resolved> =>
    resolveInSlices(source, { catalogue, shard }),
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
export function* prepareShards(source: Source, shard?: string): Generator<Control> {
  const shards = resolveShards(source, { catalogue, shard });
  const complete = (resolved: Resolved): Resolved => withThreadPlugins(source, resolved);
  yield prepareOffline(() => complete(shards.next().value as Resolved));
  for (const other of shards) yield prepareOffline(() => complete(other));
}

/** The config of every shard, and of the VIPs that none claims. */
export function everyShard(source: Source): Config[] {
  return Array.from(resolveShards(source, { catalogue }), ({ config }) => config);
}

/** Reads a config and checks it fully. It leaves the warnings to whoever runs the config. */
export async function loadConfig(
  path: string | undefined,
  shard?: string,
): Promise<{ source: ConfigSource; config: Config; control: Control }> {
  const source = await readSource(path);
  const { control } = prepare(() => resolveSource(source, shard), { log: plainLog });
  return { source, config: control.config, control };
}

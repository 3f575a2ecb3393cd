// Plugins come in layers: the standard set, then the config's, then the shard's.

import { limits } from '../../core/config/limits.ts';
import type { KeyPath } from '../../core/config/model.ts';
import type { Plugin, PluginDefinition, PluginFactory } from '../../core/plugin.ts';
import { messageOf } from '../../platform/errors.ts';
import { expected, show, suggestion } from '../../platform/wording.ts';
import { faultOf } from './definition.ts';
import { formatPath, Report } from './problems.ts';
import { attempt, type Fields, isObject, type Located, readFields, readNamed, readNames } from './read.ts';
import { schemas } from './values.ts';

/** The plugins that a config can name without importing them. */
export interface Catalogue {
  /** On unless disabled. */
  readonly standard: readonly PluginFactory[];
  readonly optional: readonly PluginFactory[];
  /** The package's own catalogue, if a user's plugins have been added to this one. */
  readonly shipped?: Catalogue;
}

/** A plugin, and the key path of its options. */
export interface Entry extends Plugin {
  readonly path: KeyPath;
}

export interface Layer {
  readonly entries: ReadonlyMap<string, Entry>;
  readonly disable: readonly Located<string>[];
}

export type Definitions = ReadonlyMap<string, PluginDefinition>;

function isDefinition(value: unknown): value is PluginDefinition {
  return isObject(value) && typeof value.name === 'string';
}

function isFunction(value: unknown): boolean {
  return typeof value === 'function';
}

function readEntry(value: unknown, path: KeyPath, known: Definitions, report: Report): Entry | undefined {
  if (typeof value === 'function') {
    const { definition } = value as Partial<PluginFactory>;
    const what = isDefinition(definition) ? `the plugin ${show(definition.name)}` : 'this function';
    report.error(path, `${what} was not called. Add () after it, with any options inside`);
    return isDefinition(definition) ? { definition, options: {}, path } : undefined;
  }
  if (isObject(value) && isDefinition(value.definition)) {
    const { definition, options } = value;
    // Plain data holds no function, so it cannot pose as a plugin.
    if ([definition.options?.safeParse, definition.control, definition.forward].some(isFunction)) {
      const fault = faultOf(definition);
      if (fault === undefined) return { definition, options, path };
      report.error(path, fault);
      return undefined;
    }
  }
  if (isDefinition(value) && [value.forward, value.control].some(isFunction)) {
    report.error(path, `${show(value.name)} is a bare definition. Write definePlugin({ … })()`);
    return undefined;
  }
  if (!isObject(value)) {
    const name = typeof value === 'string' ? value : 'conntrack';
    report.error(path, expected(`a plugin, such as { "use": ${show(name)} }`, value));
    return undefined;
  }
  const { use } = readFields({ use: schemas.name }, value, path, report, ['options']);
  if (use === undefined) return undefined;
  const definition = known.get(use.toLowerCase());
  if (definition) return { definition, options: value.options ?? {}, path: [...path, 'options'] };
  const near = suggestion(use, known.keys());
  const advice = near.endsWith('?')
    ? near
    : `${near}. For a plugin of your own, give its module with --plugin`;
  report.error([...path, 'use'], `no plugin named ${show(use)}. ${advice}`);
  return undefined;
}

/** Reads `plugins` and `disable`, at the top level or in a shard. `known` is what `use` may name. */
export function readLayer(fields: Fields, base: KeyPath, known: Definitions, report: Report): Layer {
  const entries = new Map<string, Entry>();
  const places = new Map<string, KeyPath>();
  const open = new Set<unknown>();
  const visit = (value: unknown, path: KeyPath): void => {
    if (!value) return;
    if (Array.isArray(value)) {
      if (open.has(value) || open.size === limits.valueNesting) {
        report.error(path, 'these lists nest too deeply. Flatten them');
        return;
      }
      open.add(value);
      for (const [i, item] of value.entries()) visit(item, [...path, i]);
      open.delete(value);
      return;
    }
    const entry = readEntry(value, path, known, report);
    if (!entry) return;
    const { name } = entry.definition;
    const first = places.get(name);
    if (first) {
      report.error(path, `the plugin ${show(name)} is already listed at ${formatPath(first)}. Keep one`);
      return;
    }
    places.set(name, path);
    entries.set(name, entry);
  };
  const path = [...base, 'plugins'];
  if (Array.isArray(fields.plugins)) visit(fields.plugins, path);
  else if (fields.plugins) report.error(path, expected('a list', fields.plugins));
  const disable = readNames(fields.disable ?? undefined, [...base, 'disable'], report);
  return { entries, disable: disable.map((name) => ({ ...name, value: name.value.toLowerCase() })) };
}

export function standardLayer(catalogue: Catalogue): Layer {
  const entries = catalogue.standard.map(({ definition }): [string, Entry] => [
    definition.name,
    { definition, options: {}, path: ['plugins', definition.name] },
  ]);
  return { entries: new Map(entries), disable: [] };
}

/** Every plugin in the catalogue or the given layers, by name. The last of a name wins. */
export function definitionsIn(catalogue: Catalogue, layers: readonly Layer[] = []): Definitions {
  const listed = layers.flatMap((layer) => [...layer.entries.values()]);
  const all = [...catalogue.standard, ...catalogue.optional, ...listed];
  return new Map(all.map(({ definition }) => [definition.name, definition]));
}

/** The plugins that are on. One that replaces another takes its place in the order. */
export function mergeLayers(layers: readonly Layer[]): Entry[] {
  const merged = new Map<string, Entry | undefined>();
  for (const { entries, disable } of layers) {
    for (const [name, entry] of entries) merged.set(name, entry);
    for (const { value: name } of disable) if (merged.has(name)) merged.set(name, undefined);
  }
  return [...merged.values()].filter((entry) => entry !== undefined);
}

/** The plugin with validated options, or undefined if they are wrong. */
export function validateOptions({ definition, options, path }: Entry, report: Report): Plugin | undefined {
  const error = (at: KeyPath, message: string): void =>
    report.error(at, `${message} (plugin ${show(definition.name)})`);
  const named = { error, warn: report.warn.bind(report) };
  const valid = definition.options ? attempt(definition.options, options, path, named) : { data: {} };
  if (!valid) return undefined;
  try {
    structuredClone(valid.data);
  } catch (cause) {
    const reason = messageOf(cause).replace(/\s+/g, ' ').slice(-100);
    error(path, `options are copied to the packet threads, so they must be plain data: ${reason}`);
    return undefined;
  }
  return { definition, options: valid.data };
}

/** The code of the plugins that are on, by name, in a config that has already been validated. */
export function findPluginDefinitions(data: unknown, catalogue: Catalogue, shard?: string): Definitions {
  const ignored = new Report();
  const fields = isObject(data) ? data : {};
  const top = readLayer(fields, [], definitionsIn(catalogue), ignored);
  const layers = [standardLayer(catalogue), top];
  const own = shard === undefined ? undefined : readNamed(fields.shards, [], ignored).get(shard)?.value;
  if (isObject(own)) layers.push(readLayer(own, [], definitionsIn(catalogue, [top]), ignored));
  return new Map(mergeLayers(layers).map(({ definition }) => [definition.name, definition]));
}

/** The plugins that are on and are not among those `shipped`, for the top level and for each shard that has any. */
export function findOwnPlugins(
  data: unknown,
  catalogue: Catalogue,
  shipped = catalogue,
): Map<string | undefined, PluginDefinition[]> {
  const ignored = new Report();
  const fields = isObject(data) ? data : {};
  const builtIn = definitionsIn(shipped);
  const top = readLayer(fields, [], definitionsIn(catalogue), ignored);
  const known = definitionsIn(catalogue, [top]);
  const found = new Map<string | undefined, PluginDefinition[]>();
  const add = (shard: string | undefined, layers: readonly Layer[]): void => {
    const all = mergeLayers([standardLayer(catalogue), ...layers]).map(({ definition }) => definition);
    const own = all.filter((definition) => definition !== builtIn.get(definition.name));
    if (own.length > 0) found.set(shard, own);
  };
  add(undefined, [top]);
  for (const [shard, { value }] of readNamed(fields.shards, [], ignored))
    if (isObject(value)) add(shard, [top, readLayer(value, [], known, ignored)]);
  return found;
}

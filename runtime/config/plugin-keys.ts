// Reads the keys that plugins add to VIPs, pools and backends.
import { isDeepStrictEqual } from 'node:util';
import type { ConfigKey, KeyScope } from '../../core/config/key.ts';
import type { KeyPath, Report } from '../../core/config/model.ts';
import type { PluginDefinition } from '../../core/plugin.ts';
import { show } from '../../platform/wording.ts';
import type { Entry } from './layers.ts';
import { attempt, attemptEntry, type Fields } from './read.ts';
import { backendShape, vipShape } from './shapes.ts';

const coreKeys: Readonly<Record<KeyScope, readonly string[]>> = {
  vip: [...Object.keys(vipShape), 'pools'],
  pool: ['backends', 'pools'],
  backend: Object.keys(backendShape),
};

/** A key set to something other than its default, which therefore needs its plugin. */
export interface KeyUse {
  /** As `keyId` gives it. */
  readonly id: string;
  readonly plugin: string;
  readonly path: KeyPath;
}

function keyId({ scope, name }: ConfigKey): string {
  return `${scope}.${name}`;
}

/** The ids of the keys that the given plugins add. Reports a key that is claimed twice. */
export function keysOf(entries: readonly Entry[], report: Report): ReadonlySet<string> {
  const owners = new Map<string, { key: ConfigKey; plugin: string }>();
  for (const { definition, path } of entries) {
    for (const key of definition.keys ?? []) {
      const other = owners.get(keyId(key));
      const adds = `the plugin ${show(definition.name)} adds the ${key.scope} key ${show(key.name)}`;
      if (coreKeys[key.scope].includes(key.name)) {
        report.error(path, `${adds}, which is built in. Rename the key`);
      } else if (other && other.key !== key) {
        report.error(path, `${adds}, as ${show(other.plugin)} does. Rename the key, or disable one plugin`);
      }
      owners.set(keyId(key), { key, plugin: definition.name });
    }
  }
  return new Set(owners.keys());
}

/** The keys of one scope, from plugins that are on and off alike. */
export class PluginKeys {
  readonly names: readonly string[];
  /** Shared by every owner that sets no key. */
  readonly defaults: Fields;
  readonly #keys = new Map<string, { key: ConfigKey; plugin: string }>();
  readonly #report: Report;

  /** Where two definitions add a key of one name, the first counts. */
  constructor(scope: KeyScope, definitions: readonly PluginDefinition[], report: Report) {
    const defaults: [string, unknown][] = [];
    for (const { name: plugin, keys = [] } of definitions) {
      for (const key of keys) {
        if (key.scope !== scope || this.#keys.has(key.name) || coreKeys[scope].includes(key.name)) continue;
        this.#keys.set(key.name, { key, plugin });
        const advice = `the ${scope} key ${show(key.name)} of ${show(plugin)} needs a default. Give it one`;
        const error = (): void => report.error(['plugins'], advice);
        defaults.push([key.name, attempt(key.schema, undefined, [], { error })?.data]);
      }
    }
    this.names = [...this.#keys.keys()];
    this.defaults = Object.fromEntries(defaults);
    this.#report = report;
  }

  /** Whether this is the definition that counts for its name. */
  has(key: ConfigKey): boolean {
    return this.#keys.get(key.name)?.key === key;
  }

  /** The value of every key for one owner, and adds to `uses`. A bad value reads as the default. */
  read(fields: Fields, base: KeyPath, uses: KeyUse[]): Fields {
    let values = this.defaults;
    for (const [name, { key, plugin }] of this.#keys) {
      if (!Object.hasOwn(fields, name) || fields[name] === undefined) continue;
      const path = [...base, name];
      const valid = attemptEntry(key.schema, fields, name, base, this.#report);
      if (!valid || isDeepStrictEqual(valid.data, this.defaults[name])) continue;
      values = { ...values, [name]: valid.data };
      uses.push({ id: keyId(key), plugin, path });
    }
    return values;
  }
}

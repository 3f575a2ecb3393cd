import type { z } from 'zod';
import type { Extensible } from './model.ts';

export type KeyScope = 'vip' | 'pool' | 'backend';

/** A key that a plugin adds to every VIP, pool or backend of the config. */
export interface ConfigKey<Value = unknown> {
  readonly scope: KeyScope;
  readonly name: string;
  readonly schema: z.ZodType<Value>;
  /** The validated value. */
  of(owner: Extensible): Value;
}

/** Declares a config key. The schema must accept `undefined`, so give it a default or make it optional. */
export function configKey<Value>(scope: KeyScope, name: string, schema: z.ZodType<Value>): ConfigKey<Value> {
  return { scope, name, schema, of: (owner) => owner.pluginKeys[name] as Value };
}

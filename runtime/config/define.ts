// A config as the user writes it.
import type { z } from 'zod';
import type { Plugin } from '../../core/plugin.ts';
import type { interfacePortShape, pciPortShape, vdevPortShape } from './port.ts';
import type { backendShape, machineShape, prefixGroupShape, topShape, vipShape } from './shapes.ts';

type Written<Shape extends z.ZodRawShape> = z.input<z.ZodObject<Shape>>;

/** The keys that plugins add to a VIP. A plugin merges its own in with `declare module`. */
// biome-ignore lint/suspicious/noEmptyInterface: only an interface can be merged into.
export interface VipKeys {}

/** The keys that plugins add to a pool. */
// biome-ignore lint/suspicious/noEmptyInterface: only an interface can be merged into.
export interface PoolKeys {}

/** The keys that plugins add to a backend. */
// biome-ignore lint/suspicious/noEmptyInterface: only an interface can be merged into.
export interface BackendKeys {}

export type BackendInput = string | (Written<typeof backendShape> & BackendKeys);

export interface PoolInput extends PoolKeys {
  backends?: readonly BackendInput[];
  /** Pools whose backends this one also holds. */
  pools?: readonly string[];
}

export interface VipInput extends Written<typeof vipShape>, VipKeys {
  pools: readonly string[];
}

/** Lists are flattened and falsy entries vanish, so `canary && steering()` works. */
export type PluginInput =
  Plugin | { use: string; options?: unknown } | readonly PluginInput[] | false | null | undefined | 0 | '';

/** What both the top level and a shard may set. */
interface LayerInput extends Written<typeof machineShape> {
  port?:
    | 'lab'
    | Written<typeof interfacePortShape>
    | Written<typeof pciPortShape>
    | Written<typeof vdevPortShape>;
  plugins?: readonly PluginInput[];
  /** The names of plugins to turn off. */
  disable?: readonly string[];
}

export interface ShardInput extends LayerInput {
  vips: readonly string[];
}

export interface ConfigInput extends LayerInput, Written<typeof topShape> {
  prefixGroups?: Readonly<Record<string, Written<typeof prefixGroupShape>>>;
  pools: Readonly<Record<string, PoolInput>>;
  vips: Readonly<Record<string, VipInput>>;
  shards?: Readonly<Record<string, ShardInput>>;
}

/** Gives a config its types in an editor. It is validated when it is loaded. */
export function defineConfig(config: ConfigInput): ConfigInput {
  return config;
}

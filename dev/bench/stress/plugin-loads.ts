// Traffic that is aimed at a plugin. Each exports it as `load` from dev/bench/stress.ts in its own folder.
import { pluginsWith } from '../../plugin-folders.ts';
import type { Kind } from './traffic.ts';

export interface PluginLoad {
  /** The plugin's options. It runs under every load. */
  readonly options: object;
  readonly traffic: Kind;
  /** The counter that shows that this traffic reached the plugin. */
  readonly handled: string;
  /** The counter that shows that a flood of it reached the plugin's limit. */
  readonly limited: string;
}

export const pluginLoads: readonly (PluginLoad & { plugin: string })[] = await Promise.all(
  pluginsWith('dev/bench/stress.ts').map(async (plugin) => {
    const { load } = await import(`../../../plugins/${plugin}/dev/bench/stress.ts`);
    return { ...load, plugin };
  }),
);

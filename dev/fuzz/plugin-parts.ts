// What plugins add to the fuzzer. Each exports it as `part` from dev/fuzz/index.ts in its own folder.
import type { ConfigInput } from '../../runtime/api.ts';
import { pluginsWith } from '../plugin-folders.ts';

export interface Goal {
  /** The files whose branches guide the fuzzer, by their paths from the root. */
  readonly covers: RegExp;
  /** The tests run this many inputs, which must reach more than this share of the branches. */
  readonly shortRun: { readonly executions: number; readonly share: number };
}

/** A client's flow to a VIP, and a tunnel from a peer to the balancer. */
export type Ends = Readonly<Record<'flow' | 'tunnel', { from: string; to: string }>>;

export interface FuzzPart {
  /** Each is a module of that name beside index.ts, which exports `target`. */
  readonly targets: Readonly<Record<string, Goal>>;
  /** The plugin's share in the target `packets`. */
  readonly packets: {
    readonly covers: RegExp;
    readonly plugins: NonNullable<ConfigInput['plugins']>;
    /** Further VIPs by name, each with the keys that set it apart. */
    readonly vips?: Readonly<Record<string, object>>;
    /** Short runs of frames that reach its features. */
    traffic?(ends: Ends): Buffer[][];
  };
}

export const pluginParts: readonly (FuzzPart & { plugin: string })[] = await Promise.all(
  pluginsWith('dev/fuzz/index.ts').map(async (plugin) => {
    const { part } = await import(`../../plugins/${plugin}/dev/fuzz/index.ts`);
    return { ...part, plugin };
  }),
);

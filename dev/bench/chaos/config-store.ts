// Where the balancers get their pools and VIPs from. A plugin that delivers configs exports a `delivery` from
// dev/bench/chaos.ts in its own folder. Without one, the run writes files.
import type { LabBalancer } from '../../../lab/balancer.ts';
import { pluginsWith } from '../../plugin-folders.ts';
import type { Cluster, Report } from './cluster.ts';
import type { Fault } from './faults.ts';
import { byFiles } from './file-store.ts';

export interface ConfigStore {
  /** Nothing can be pushed while it is not. */
  readonly isUp: boolean;
  /** What a balancer logs when its disk has no room for its copy of the config, if it keeps one. */
  readonly fullDiskLog?: RegExp;
  push(config: string): Promise<void>;
  /** Waits until these balancers have refused it. */
  pushBad(config: string, balancers: readonly LabBalancer[]): Promise<void>;
  /** What shows that a balancer does not serve the last good config, if anything does. */
  lagOf(balancer: LabBalancer, status: Report): Promise<string | undefined>;
  /** Waits until these balancers could start from the last good config without the store. */
  awaitCopies(balancers: readonly LabBalancer[]): Promise<void>;
}

export interface Delivery {
  /** Those that strike the store itself. */
  readonly faults: readonly Fault[];
  /** Entries for `plugins` in the config of a balancer whose disk is this folder. */
  pluginsFor(disk: string): object[];
  /** The lab is built, and its balancers have not started. */
  open(cluster: Cluster): Promise<ConfigStore>;
}

const [plugin] = pluginsWith('dev/bench/chaos.ts');

export const delivery: Delivery = plugin
  ? (await import(`../../../plugins/${plugin}/dev/bench/chaos.ts`)).delivery
  : byFiles;

import type { LabCluster } from '../core/parts/lab.ts';
import type { SurveyRequest } from './agent/survey.ts';
import type { LogEntry } from './balancer.ts';
import type { Mtus } from './topology.ts';

export interface BalancerOptions {
  /** A config file of its own, such as one with its own `source`. The default is the cluster's. */
  readonly config?: string;
  /** Added to the environment of `maglev run`. */
  readonly env?: NodeJS.ProcessEnv;
}

/** Balancers that share a network and the routes to their VIPs. */
export interface ClusterOptions {
  /** The path of the config file. Unset, it is looked for in the working directory. */
  readonly config?: string;
  readonly shard?: string;
  /** How many, or each one's options. The default is 1. */
  readonly balancers?: number | readonly BalancerOptions[];
  /**
   * The prefixes that the router sends to those balancers of this cluster that are running. The default
   * is every VIP's, except those that an earlier cluster has. Use `[]` where a routing daemon does the work.
   */
  readonly routes?: readonly string[];
  /**
   * Has a plugin's lab part announce the VIPs to the router, in place of static routes. Timers replace its default
   * for finding a silent balancer.
   */
  readonly bgp?: LabCluster['wantsAnnouncements'];
  /** Added to the environment of every `maglev run`. */
  readonly env?: NodeJS.ProcessEnv;
  /** Puts every backend on the balancers' own network, not only those of VIPs with `encap: 'l2'`. */
  readonly onLink?: boolean;
}

export interface LabOptions extends ClusterOptions {
  /** Several clusters, in place of the one that the other options describe. Shards are clusters too. */
  readonly clusters?: readonly ClusterOptions[];
  readonly mtu?: Partial<Mtus>;
  /** `false` builds the balancers' hosts, and leaves it to the caller to start them. */
  readonly start?: boolean;
  /** Builds hosts for the backends that plugins add, too. To learn of them, it runs the plugins in this process. */
  readonly addedBackends?: boolean;
  /** Modules whose plugins the configs may `use`, as for `maglev run --plugin`. The default is this process's own. */
  readonly plugins?: readonly string[];
  /** Tells the plugins that a person will read what `describe` gives. */
  readonly watched?: boolean;
  /** Gets every line that a balancer writes. */
  readonly onLog?: (balancer: string, line: string, entry: LogEntry) => void;
}

/** How `survey` differs from 100 TCP connections to port 80 within 20 seconds. */
export type SurveyOptions = Partial<Omit<SurveyRequest, 'address'>>;

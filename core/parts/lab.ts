// What a plugin adds to the lab, which is the private network of `maglev lab`.
import type { Address, Family } from '../../platform/address.ts';
import type { Config } from '../config/model.ts';
import type { Key } from '../key.ts';

/** A host's address of each family. */
type Addresses = Readonly<Record<Family, string>>;
type Environment = Readonly<Record<string, string | undefined>>;

/** A network namespace. It shares the machine's files, and its processes end with the lab. */
export interface LabHost {
  readonly name: string;
  /** Runs a command and gives its standard output. Throws unless it succeeds. */
  exec(command: readonly string[], options?: { env?: Environment }): Promise<string>;
  /** Starts a server, and resolves when it prints "ready". If it prints anything else first, or ends, this throws. */
  launch(command: readonly string[], options?: { env?: Environment }): Promise<{ kill(): Promise<void> }>;
}

interface Balancer {
  readonly host: LabHost;
  readonly address: Addresses;
  /** As the user wrote it, with no changes by `configure`. */
  readonly config: Config;
  readonly logs: readonly Readonly<Record<string, unknown>>[];
}

/** Balancers that share a network, and the routes to their VIPs. */
export interface LabCluster {
  /** Counts from 1. */
  readonly number: number;
  /** The router's interface on the cluster's network, and its addresses there. */
  readonly bridge: string;
  readonly gateway: Addresses;
  readonly balancers: readonly Balancer[];
  /** Whether the balancers should announce their VIPs, and perhaps how soon a silent one counts as dead. */
  readonly wantsAnnouncements: boolean | { readonly interval: number; readonly multiplier: number };
  /** Clear it in `plan` if the plugin gives the router its routes to the VIPs. */
  hasStaticRoutes: boolean;
}

export interface LabContext<Options = unknown> {
  readonly router: LabHost;
  readonly clusters: readonly LabCluster[];
  /** Of each cluster's network. */
  readonly mtu: number;
  /** Whether a person will read what `describe` says. */
  readonly isWatched: boolean;
  /** A folder that the hosts share, and that ends with the lab. */
  readonly scratch: string;
  /** The path by which the plugin's own code reaches a path of the hosts, such as one in `scratch`. */
  outside(path: string): string;
  /** Undefined if the plugin is off in that config. */
  optionsIn(config: Config): Options | undefined;
  /** Throws unless each command is installed. The values name the Debian packages that hold them. */
  requireTools(packages: Readonly<Record<string, string>>): void;
  /**
   * In `plan`, adds a host whose `eth0` is on a cluster's network. The router and the balancers reach `addresses`
   * there, as well as those that the lab gives it. With `bare`, setting up addresses and routes is left to the plugin.
   */
  addHost(
    name: string,
    cluster: LabCluster,
    options?: { addresses?: readonly Address[]; bare?: boolean },
  ): { host: LabHost; address: Addresses };
  /** Lets this machine reach a host's TCP port. Gives the port to use on 127.0.0.1. */
  expose(host: LabHost, port: number, address?: string): Promise<number>;
  /** Offers a service to other plugins' lab parts. Call it in `setUp`, and `find` in a hook. */
  provide<Value>(key: Key<Value>, service: Value): void;
  find<Value>(key: Key<Value>): Value | undefined;
}

/** In the order in which they run. Each has run for every plugin before the next does. */
export interface LabHooks<Settings = unknown> {
  /** No host exists yet. */
  plan?(): void;
  /** The hosts are up, and no balancer runs yet. */
  start?(): Promise<void>;
  /** Before each start of a balancer. Any `settings` must be JSON: they turn the plugin on there, through `configure`. */
  balancer?(balancer: Balancer, cluster: LabCluster): { settings?: Settings; env?: Environment } | undefined;
  /** A paragraph for the person who started the lab. */
  describe?(): Promise<string>;
}

export interface LabModule<Options = unknown, Settings = unknown> {
  /** Runs once for each lab, also if the plugin is off in every config. */
  setUp(lab: LabContext<Options>): LabHooks<Settings>;
  /**
   * Runs in the balancer's process for each config that it loads. It gives the options to use, as the plugin's schema
   * would give them. `own` are the config's, if it has the plugin on.
   */
  configure?(settings: Settings, own: Options | undefined, config: Config): Options;
}

/** Loads the code, as in `() => import('./lab.ts')`. */
export type LabPart = () => Promise<LabModule>;

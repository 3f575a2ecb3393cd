// What a plugin's `control` half sees.
import type { AsyncSeriesHook, SyncHook } from 'tapable';
import type { Address, Prefix } from '../../platform/address.ts';
import type { Log } from '../../platform/log.ts';
import type { Config, KeyPath, Member, Report, Vip } from '../config/model.ts';
import type { Key } from '../key.ts';
import type { Readings } from '../parts/readings.ts';

/** Backends in the generation being made. */
export interface PlannedPool {
  /**
   * The backends that may serve. Assign a new array to add one, to leave one out, which moves its flows, or
   * to change a weight. Give VIPs that shared an array one new array, so that the work is done once. After
   * the `plan` taps, the core leaves out those that no packet can reach.
   */
  members: readonly Member[];
  /** Every backend, serving or not: the config's, and those that earlier `plan` taps added. Sorted by name. */
  readonly backends: readonly Member[];
  /** Why a backend is not among `members`. Undefined if it is. */
  whyOut(address: Address): string | undefined;
}

export interface PlannedVip extends PlannedPool {
  /** What `batch.vip` holds. It stays the same from one generation to the next. */
  readonly id: number;
  readonly config: Vip;
  /** Its packets go elsewhere when it has no backend, so it can be announced without one. */
  fallback: boolean;
  /** Its backends are still being checked, or looked for on the network, for the first time. */
  pending: boolean;
  /** Its packets leave with no tunnel, so a backend behind a gateway is out of reach. Set it in `plan`. */
  onLink: boolean;
  /** `serving` if a backend takes new flows. Read it, and the two below, once the generation is built. */
  readonly state: 'serving' | 'pending' | 'fallback' | 'down';
  /** Why it is not `serving`. */
  readonly reason: string | undefined;
  /** What may keep clients' packets from arriving at all. */
  readonly warning: string | undefined;
}

export interface Plan {
  /** Counts from 1. */
  readonly number: number;
  readonly config: Config;
  readonly vips: readonly PlannedVip[];
  /** One more than the highest VIP id: the length for an array indexed by `batch.vip`. */
  readonly vipLimit: number;
  /** The pools that plugins have asked for with `pool`. */
  readonly pools: ReadonlyMap<string, PlannedPool>;
  /** A pool with the pools inside it. Ask in a `plan` tap, and read it in a `build` tap, after health. */
  pool(name: string): PlannedPool;
  /** What `batch.backend` holds for an address. Any address may be asked for; packets can then go to it. */
  backendId(address: Address): number;
  /** Whether `backendId` has been asked for this address so far. */
  hasBackend(address: Address): boolean;
  /**
   * Why no packet can reach a backend. It is known from `build` on, for the addresses that `plan` named.
   * `onLink` asks for a VIP that has that set.
   */
  whyUnreachable(address: Address, onLink?: boolean): string | undefined;
  /** Await this in long loops. It lets timers and sockets run every few milliseconds. */
  pace(): Promise<void> | undefined;
}

/** Every packet to some prefixes; or the packets of an IP protocol to this balancer's `sources`, from some. */
export type Claim =
  { readonly to: readonly Prefix[] } | { readonly protocol: number; readonly from: readonly Prefix[] };

export interface Build extends Plan {
  /** This balancer's tunnel addresses, at most one of each family. */
  readonly sources: readonly Address[];
  readonly mac: Uint8Array;
  readonly mtu: number;
  /** The MAC of a backend that is on the port's own link, once it is known. */
  neighbourMac(address: Address): Uint8Array | undefined;
  /** Asks for packets beyond those to VIPs. An `af_xdp` port leaves all others to the kernel, unseen. */
  claim(packets: Claim): void;
  /** Zeroed shared memory that lasts as long as this generation. */
  allocate(length: number): Int32Array;
  /** Gives data to the packet threads. It is cloned, so keep anything large in shared memory. */
  set<Value>(key: Key<Value>, value: Value): void;
  get<Value>(key: Key<Value>): Value | undefined;
}

export interface ControllerHooks {
  /** A config is proposed. Report what is wrong with it, and change nothing. */
  readonly check: SyncHook<[config: Config, report: Report]>;
  /** A generation begins: decide which backends serve each VIP. Its config may yet be refused. */
  readonly plan: AsyncSeriesHook<[plan: Plan]>;
  /** The members are final: build what the packet threads need. */
  readonly build: AsyncSeriesHook<[build: Build]>;
  /** Every packet thread has switched to this generation, and has left the one before. */
  readonly commit: AsyncSeriesHook<[build: Build]>;
  /** The port is open and the packet threads run. Only `maglev run` fires this and the rest. */
  readonly start: AsyncSeriesHook<[]>;
  /** `controller.forwarding` has changed. */
  readonly forwarding: SyncHook<[forwarding: boolean]>;
  /** The process is about to stop. Packets are forwarded until every tap has finished. */
  readonly drain: AsyncSeriesHook<[]>;
  /** The packet threads have stopped. Close what `start` opened. */
  readonly stop: AsyncSeriesHook<[]>;
}

export interface CounterReading {
  /** The plugin that declared it, or `core`. */
  readonly plugin: string;
  readonly name: string;
  readonly help: string;
  readonly kind: 'counter' | 'gauge' | 'drop';
  /** A counter with labels has one reading for each set of values. */
  readonly labels?: Readonly<Record<string, string>>;
  /** One value a packet thread. */
  readonly values: readonly number[];
}

export interface Controller<Options = unknown> {
  readonly hooks: ControllerHooks;
  readonly log: Log;
  /** The config that serves now, or is about to at start. */
  readonly config: Config;
  /** The generation that serves. Undefined before the first. Read it, and change nothing. */
  readonly generation: Plan | undefined;
  /** False in `check`, `table`, `replay` and the test kit, which have no network. */
  readonly live: boolean;
  /** The link is up, every packet thread is alive, packets get through the taps, and they have a way out. */
  readonly forwarding: boolean;
  /** Why `forwarding` is false, in an operator's words. */
  readonly trouble: string | undefined;
  /** Set while a generation that was asked for keeps failing. `since` is in milliseconds since 1970. */
  readonly failedRebuild: { readonly message: string; readonly since: number } | undefined;
  /** The number of packet threads. */
  readonly threads: number;
  /** This plugin's options in a config. They differ from the first ones only if it is `reloadable`. */
  optionsIn(config: Config): Options;
  /** The key path of this plugin's options in a config, for reports. */
  pathIn(config: Config): KeyPath;
  /**
   * Asks for a new generation. Requests made while one is being built share the next. It resolves when that
   * serves, and rejects if it fails; the core then keeps trying. In a `plan`, `build` or `commit` tap, which
   * the next generation must wait for, it resolves at once.
   */
  rebuild(): Promise<void>;
  /** Zeroed shared memory that starts on a cache line and lasts as long as the process. */
  allocate(length: number): Int32Array;
  /** Gives port queues to the first `count` threads alone. The rest get packets by hand-over. */
  limitQueues(count: number): void;
  /** Declares this plugin's part of the status, the metrics and the dashboard. Call it once, in `control`. */
  addReadings(readings: Readings): void;
  /** Offers a service to other plugins. */
  provide<Value>(key: Key<Value>, service: Value): void;
  /** A service that a plugin offers. Ask from a hook, when every plugin has been set up. */
  find<Value>(key: Key<Value>): Value | undefined;
  /** Sends a cloned message to this plugin's half on every packet thread. */
  send(message: unknown): void;
  onMessage(listener: (message: unknown, thread: number) => void): void;
  /** The backend that a packet thread remembers by `identityOf`, if the serving generation has it. */
  addressOf(identity: number): Address | undefined;
  /** The taps of each stage, from `rx` to `tx`, in the order that they run. */
  stages(): { readonly stage: string; readonly taps: readonly { plugin: string; name: string }[] }[];
  /** Every counter of the packet threads, as it stands. */
  counters(): CounterReading[];
  /** The tap that an observer on a packet thread knows by a number. */
  tapOf(thread: number, tap: number): Readonly<Record<'plugin' | 'hook' | 'name', string>> | undefined;
  /** The drop reason that a packet thread knows by a number. */
  dropReasonOf(thread: number, reason: number): Readonly<Record<'name' | 'help', string>> | undefined;
  /** What has been sent for a VIP or to a backend, by its id. Bytes are of the inner IP packets. */
  traffic(kind: 'vip' | 'backend', id: number): { packets: number; bytes: number };
}

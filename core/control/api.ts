// What a plugin's `control` half sees.
import type { AsyncSeriesHook, SyncHook } from 'tapable';
import type { Address } from '../address.ts';
import type { Config, KeyPath, Member, Report, Vip } from '../config/model.ts';
import type { Key } from '../key.ts';
import type { Log } from '../log.ts';

/** A VIP in the generation being made. */
export interface PlannedVip {
  /** What `batch.vip` holds. It stays the same from one generation to the next. */
  readonly id: number;
  readonly config: Vip;
  /**
   * The backends that may serve. Assign a new array to leave one out, which moves its flows, or to change
   * a weight. Give VIPs that shared an array one new array, so that the work is done once.
   */
  members: readonly Member[];
}

export interface Plan {
  /** Counts from 1. */
  readonly number: number;
  readonly config: Config;
  readonly vips: readonly PlannedVip[];
  /** One more than the highest VIP id: the length for an array indexed by `batch.vip`. */
  readonly vipLimit: number;
  /** What `batch.backend` holds for an address. Any address may be asked for; packets can then go to it. */
  backendId(address: Address): number;
  /** The backends of a pool and of the pools inside it. */
  membersOf(pool: string): readonly Member[];
}

export interface Build extends Plan {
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
  /** The port forwards. Only `maglev run` fires this and the next two. */
  readonly start: AsyncSeriesHook<[]>;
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
  /** One value a packet thread. */
  readonly values: readonly number[];
}

export interface Controller<Options = unknown> {
  readonly hooks: ControllerHooks;
  readonly log: Log;
  /** The config that serves now, or is about to at start. */
  readonly config: Config;
  /** False in `check`, `table`, `replay` and the test kit, which have no network. */
  readonly live: boolean;
  /** The number of packet threads. */
  readonly threads: number;
  /** This plugin's options in a config. They differ from the first ones only if it is `reloadable`. */
  optionsIn(config: Config): Options;
  /** The key path of this plugin's options in a config, for reports. */
  pathIn(config: Config): KeyPath;
  /** Asks for a new generation. Requests made while one is being built share the next. */
  rebuild(): void;
  /** Zeroed shared memory that starts on a cache line and lasts as long as the process. */
  allocate(length: number): Int32Array;
  /** Gives port queues to the first `count` threads alone. The rest get packets by hand-over. */
  limitQueues(count: number): void;
  /** Offers a service to other plugins. */
  provide<Value>(key: Key<Value>, service: Value): void;
  /** A service that a plugin offers. Ask from a hook, when every plugin has been set up. */
  find<Value>(key: Key<Value>): Value | undefined;
  /** Sends a cloned message to this plugin's half on every packet thread. */
  send(message: unknown): void;
  onMessage(listener: (message: unknown, thread: number) => void): void;
  /** Every counter of the packet threads, as it stands. */
  counters(): CounterReading[];
}

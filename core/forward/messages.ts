// What the controller and a packet thread say to each other.
import type { LogFields, LogLevel } from '../../platform/log.ts';
import type { CounterInfo } from './counters.ts';
import type { GenerationData } from './generation.ts';

export interface TapInfo {
  readonly plugin: string;
  readonly hook: string;
  readonly name: string;
  readonly stage: number;
}

/** What the plugins of a thread declared. */
export interface ThreadDescription {
  readonly counters: readonly CounterInfo[];
  /** In the order of registration. `Status.tap` counts from 1 in this list. */
  readonly taps: readonly TapInfo[];
}

/** What a plugin's `forward` half is called with. */
export interface PluginSetup {
  readonly name: string;
  readonly options: unknown;
  readonly shared: unknown;
}

export type ToThread =
  /** `isReturn`: it is the one that served before a refusal, and cannot itself be refused. */
  | { readonly type: 'generation'; readonly data: GenerationData; readonly isReturn: boolean }
  | { readonly type: 'plugin'; readonly plugin: string; readonly message: unknown }
  | { readonly type: 'stop' };

export type FromThread =
  | { readonly type: 'ready'; readonly description: ThreadDescription }
  /** A counter with labels has a new set of values. */
  | { readonly type: 'labels'; readonly counter: CounterInfo }
  /** With `refusal`, a tap threw, and the thread is back on the generation before. */
  | { readonly type: 'switched'; readonly refusal: string | undefined }
  | { readonly type: 'plugin'; readonly plugin: string; readonly message: unknown }
  | { readonly type: 'ended'; readonly cause: string }
  | { readonly type: 'log'; readonly level: LogLevel; readonly message: string; readonly fields?: LogFields };

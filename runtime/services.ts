// Services that the core offers in `maglev run`, for `controller.find`.
import type { Problem } from '../core/config/model.ts';
import { defineKey, type Key } from '../core/key.ts';

export interface PortReading {
  /** Frames lost because no thread took them in time. */
  readonly missed: number;
  /** Receive and transmit errors of a DPDK device. */
  readonly errors: number;
  /** For each packet thread, its CPU and the time that it has spent on packets. */
  readonly threads: readonly { readonly cpu: number; readonly busySeconds: number }[];
}

export const portStatus: Key<{ read(): PortReading }> = defineKey('core.port');

export type ConfigOutcome =
  | { readonly accepted: true; readonly warnings: readonly Problem[] }
  /** The config that served before still does. `message` has every problem, a line each. */
  | {
      readonly accepted: false;
      readonly message: string;
      readonly problems: readonly Problem[];
      /** Too many pushes were waiting, so this one was not read. It may pass later. */
      readonly busy?: true;
    };

export interface ConfigStatus {
  /** The file's name, or what `apply` was told. */
  readonly origin: string;
  /** When the config that serves was accepted, in milliseconds since 1970. */
  readonly since: number;
  /** Changes since the start. */
  readonly accepted: number;
  readonly refused: number;
  readonly lastWasRefused: boolean;
}

/** Changes the config, one change at a time. It logs each outcome. */
export interface ConfigLoader {
  readonly status: ConfigStatus;
  /** Of the config that serves. */
  fingerprint(): Promise<string>;
  /** Reads the file again, as SIGHUP does. Calls that wait share one read, which begins after the last of them. */
  reload(): Promise<ConfigOutcome>;
  /**
   * Takes pools, VIPs, prefix groups and the hash seed from JSON or YAML, gzipped or not, and all else from
   * the file as it was last read. A reload goes back to the file's, unless this is `lasting`.
   * A push that is `lasting` is never turned away as `busy`. `signal` withdraws a push that still waits.
   */
  apply(
    text: Uint8Array | string,
    options: { readonly origin: string; readonly lasting?: boolean; readonly signal?: AbortSignal },
  ): Promise<ConfigOutcome>;
}

export const configLoader: Key<ConfigLoader> = defineKey('core.config');

/** A plugin that keeps the config in step with a store provides the store's name. Pushes are then refused. */
export const configSource: Key<string> = defineKey('core.config-source');

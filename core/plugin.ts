import { z } from 'zod';
import type { ConfigKey } from './config/key.ts';
import type { Controller } from './control/api.ts';
import type { Pipeline } from './forward/api.ts';
import type { CommandDefinition } from './parts/commands.ts';
import type { DoctorPart } from './parts/doctor.ts';
import type { LabPart } from './parts/lab.ts';

/** It goes up when a change to the public API would break plugins. */
export const API_VERSION = 1;

export interface PluginDefinition<Schema extends z.ZodType = z.ZodType, Shared = unknown> {
  /** Lower-case words joined by hyphens. A plugin of the same name in a later layer replaces this one. */
  readonly name: string;
  /** The version of this API that the plugin was written for. The default is 1. */
  readonly apiVersion?: 1;
  readonly options?: Schema;
  /** Keys that the plugin adds to VIPs, pools or backends. */
  readonly keys?: readonly ConfigKey[];
  /** The names of the plugins that must be on for this one to work. */
  readonly requires?: readonly string[];
  /** Commands that it adds to `maglev`. */
  readonly commands?: readonly CommandDefinition[];
  /** Its checks in `maglev doctor`. */
  readonly doctor?: DoctorPart;
  /** What it needs of the lab, such as hosts of its own. */
  readonly lab?: LabPart;
  /** Lets a reload change the options. The new ones are in `controller.optionsIn(config)`. */
  readonly reloadable?: boolean;
  /**
   * Runs once, on the main thread, also for `check` and `replay`: open sockets in `hooks.start`, not here.
   * What it returns is cloned to each packet thread.
   */
  control?(controller: Controller<z.output<Schema>>, options: z.output<Schema>): Shared;
  /** Runs once on each packet thread. */
  forward?(pipeline: Pipeline, options: z.output<Schema>, shared: Shared): void;
}

/** A plugin with its options: as the user gave them in a config file, and validated in a `Config`. */
export interface Plugin {
  readonly definition: PluginDefinition;
  readonly options: unknown;
}

type Arguments<Input> = Record<never, never> extends Input ? [options?: Input] : [options: Input];

export interface PluginFactory<Input = never> {
  (...options: Arguments<Input>): Plugin;
  readonly definition: PluginDefinition;
}

const noOptions = z.strictObject({});

/** Makes a plugin. Call the result with options, in a config's `plugins`. */
export function definePlugin<Schema extends z.ZodType = typeof noOptions, Shared = void>(
  plugin: PluginDefinition<Schema, Shared>,
): PluginFactory<z.input<Schema>> {
  const definition = { ...plugin, options: plugin.options ?? noOptions } as PluginDefinition;
  const factory = (options: unknown = {}): Plugin => ({ definition, options });
  return Object.assign(factory, { definition }) as PluginFactory<z.input<Schema>>;
}

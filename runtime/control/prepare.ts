import type { Problem } from '../../core/config/model.ts';
import { defineKey, type Key } from '../../core/key.ts';
import { ConfigError, Report } from '../config/problems.ts';
import type { Resolved } from '../config/resolve.ts';
import { Control, type ControlOptions } from './control.ts';

export interface Prepared {
  readonly control: Control;
  readonly warnings: readonly Problem[];
}

/** Where a simulation finds the code for each of its threads. */
export const threadPlugins: Key<Resolved['pluginsForThread']> = defineKey('core.thread-plugins');

/** Adds what plugins find in the valid parts of a refused config, so that the user sees every error at once. */
function withPluginProblems(error: ConfigError, { log }: ControlOptions): ConfigError {
  if (!error.partial) return error;
  const report = new Report();
  try {
    new Control(error.partial, { log }).check(error.partial.config, report);
  } catch {
    // A plugin may fail on half a config. The errors that are known stand.
  }
  return new ConfigError(error.file, [...error.problems, ...report.errors]);
}

/** Resolves a config, sets up its plugins' controller halves, and has them check it. */
export function prepare(resolve: () => Resolved, options: ControlOptions): Prepared {
  let resolved: Resolved;
  try {
    resolved = resolve();
  } catch (error) {
    throw error instanceof ConfigError ? withPluginProblems(error, options) : error;
  }
  const control = new Control(resolved, options);
  control.provide(threadPlugins, resolved.pluginsForThread);
  const report = new Report();
  control.check(resolved.config, report);
  report.throwErrors(resolved.config.file);
  return { control, warnings: [...resolved.warnings, ...report.warnings] };
}

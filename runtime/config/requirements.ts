// Checks `requires`: the plugins that a plugin cannot work without.
import type { Report } from '../../core/config/model.ts';
import { show } from '../../platform/wording.ts';
import type { Definitions, Entry, Layer } from './layers.ts';
import { formatPath } from './problems.ts';

/** The plugins of one process, and the layers that they come from, the lowest first. */
interface Process {
  readonly shard: string | undefined;
  readonly entries: readonly Entry[];
  readonly layers: readonly Layer[];
}

function adviceFor(name: string, layers: readonly Layer[], builtIn: Definitions): string {
  const disabled = layers.flatMap(({ disable }) => disable).findLast(({ value }) => value === name);
  if (disabled) return `Remove it from ${formatPath(disabled.path.slice(0, -1))}`;
  return builtIn.has(name) ? `Add { "use": ${show(name)} } to plugins` : 'Install it and add it to plugins';
}

export function checkRequirements(
  { shard, entries, layers }: Process,
  builtIn: Definitions,
  report: Report,
): void {
  const on = new Set(entries.map(({ definition }) => definition.name));
  const where = shard === undefined ? '' : ` in the shard ${show(shard)}`;
  for (const { definition, path } of entries) {
    const plugin = show(definition.name);
    for (const name of definition.requires ?? []) {
      if (on.has(name)) continue;
      const needs = `the plugin ${plugin} needs the plugin ${show(name)}, which is off${where}`;
      report.error(path, `${needs}. ${adviceFor(name, layers, builtIn)}, or turn ${plugin} off`);
    }
  }
}

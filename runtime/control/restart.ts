import { isDeepStrictEqual } from 'node:util';
import type { Config, Report } from '../../core/config/model.ts';
import type { Link } from '../../core/control/link.ts';
import type { PluginDefinition } from '../../core/plugin.ts';
import type { Resolved } from '../config/resolve.ts';

const ADVICE = 'needs a restart. Restart, or undo the change and reload';

function sameText(a: PluginDefinition, b: PluginDefinition): boolean {
  return a === b || (`${a.control}` === `${b.control}` && `${a.forward}` === `${b.forward}`);
}

/** What is new in a plugin's code, if anything. It gives names and never values, which may be secrets. */
function newCode(
  old: PluginDefinition,
  next: PluginDefinition,
  { pluginChanges }: Resolved,
): string | undefined {
  const what = `new code for the plugin "${next.name}"`;
  if (!pluginChanges) return sameText(old, next) ? undefined : what;
  const way = pluginChanges.get(next.name);
  if (way === undefined) return undefined;
  return way.includes('→') ? `changing what the plugin "${next.name}" uses (${way})` : what;
}

/** Reports each difference that a running process cannot take on. */
export function checkReloadable(running: Config, resolved: Resolved, report: Report): void {
  const { config, pluginPaths } = resolved;
  for (const key of ['port', 'cpus'] as const) {
    if (!isDeepStrictEqual(running[key], config[key])) report.error([key], `changing this ${ADVICE}`);
  }
  const before = new Map(running.plugins.map((plugin) => [plugin.definition.name, plugin]));
  const kept: string[] = [];
  for (const { definition, options } of config.plugins) {
    const { name } = definition;
    const old = before.get(name);
    const path = pluginPaths.get(name) ?? ['plugins'];
    const code = old && newCode(old.definition, definition, resolved);
    if (old) kept.push(name);
    if (!old) report.error(path, `adding the plugin "${name}" ${ADVICE}`);
    else if (code) report.error(path, `${code} ${ADVICE}`);
    else if (!definition.reloadable && !isDeepStrictEqual(old.options, options)) {
      report.error(path, `changing the options of the plugin "${name}" ${ADVICE}`);
    }
  }
  const names = [...before.keys()];
  for (const name of names)
    if (!kept.includes(name)) report.error(['plugins'], `removing the plugin "${name}" ${ADVICE}`);
  if (kept.length === names.length && !isDeepStrictEqual(kept, names)) {
    report.error(['plugins'], `changing the order of the plugins ${ADVICE}`);
  }
}

/** Reports what the open port could not carry. */
export function checkFitsLink(running: Config, config: Config, link: Link, report: Report): void {
  if (link.needsNextHopMac && !config.nextHopMac)
    report.error(['nextHopMac'], 'is needed, as this port has no kernel routes to follow. Put it back');
  const most = Math.max(link.mtu, running.mtu ?? 0);
  if ((config.mtu ?? 0) > most) report.error(['mtu'], `raising this above the port's ${most} ${ADVICE}`);
}

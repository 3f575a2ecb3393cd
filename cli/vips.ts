import { UserError } from '../platform/errors.ts';
import { show, suggestion } from '../platform/wording.ts';
import { prepareShards, readSource } from '../plugins/load.ts';
import type { Source } from '../runtime/config/resolve.ts';
import type { Control } from '../runtime/control/control.ts';
import { withAddedBackends } from '../runtime/offline/planned.ts';
import type { ServedVip } from './hosts/backend-needs.ts';

/** The VIPs of one shard, or else of the whole file. Their members include the backends that plugins add. */
export async function loadVips(
  path: string | undefined,
  shard?: string,
): Promise<{ file: string; vips: ServedVip[] }> {
  const source = await readSource(path);
  const vips: ServedVip[] = [];
  for (const control of prepareShards(source, shard)) {
    const config = await withAddedBackends(control);
    for (const vip of config.vips) vips.push({ vip, config });
    if (shard !== undefined) break;
  }
  return { file: source.file, vips };
}

/** Checks every shard, and gives the first that serves a VIP, with the VIP's place in its list. */
export async function findVip(
  path: string | undefined,
  name: string,
): Promise<{ control: Control; at: number }> {
  return findVipIn(await readSource(path), name);
}

export function findVipIn(source: Source, name: string): { control: Control; at: number } {
  const names: string[] = [];
  let found: { control: Control; at: number } | undefined;
  for (const control of prepareShards(source)) {
    for (const [at, vip] of control.config.vips.entries()) {
      names.push(vip.name);
      if (vip.name === name) found ??= { control, at };
    }
  }
  if (found) return found;
  const advice = names.length > 0 ? suggestion(name, names) : 'The config has none';
  throw new UserError(`${source.file}: no VIP named ${show(name)}. ${advice}`);
}

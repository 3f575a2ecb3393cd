import { show, suggestion } from '../core/config/wording.ts';
import { UserError } from '../core/errors.ts';
import type { ServedVip } from '../hosts/backend-needs.ts';
import { prepareShards, readSource } from './load.ts';

/** The VIPs of one shard, or else of the whole file. */
export async function loadVips(
  path: string | undefined,
  shard?: string,
): Promise<{ file: string; vips: ServedVip[] }> {
  const source = await readSource(path);
  const vips: ServedVip[] = [];
  for (const { config } of prepareShards(source, shard)) {
    for (const vip of config.vips) vips.push({ vip, config });
    if (shard !== undefined) break;
  }
  return { file: source.file, vips };
}

/** Looks in every shard. */
export async function findVip(path: string | undefined, name: string): Promise<ServedVip> {
  const { file, vips } = await loadVips(path);
  const found = vips.find(({ vip }) => vip.name === name);
  if (found) return found;
  const names = vips.map(({ vip }) => vip.name);
  const advice = names.length > 0 ? suggestion(name, names) : 'The config has none';
  throw new UserError(`${file}: no VIP named ${show(name)}. ${advice}`);
}

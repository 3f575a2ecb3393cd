import { show, suggestion } from '../core/config/wording.ts';
import { UserError } from '../core/errors.ts';
import type { ServedVip } from '../hosts/backend-needs.ts';
import { prepareOffline, readSource, resolveSource } from './load.ts';

/** The VIPs of one shard, or else of the whole file. */
export async function loadVips(
  path: string | undefined,
  shard?: string,
): Promise<{ file: string; vips: ServedVip[] }> {
  const source = await readSource(path);
  const { config: first } = prepareOffline(() => resolveSource(source, shard));
  const others = shard === undefined ? first.shards.map((name) => resolveSource(source, name).config) : [];
  const vips = [first, ...others].flatMap((config) => config.vips.map((vip) => ({ vip, config })));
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

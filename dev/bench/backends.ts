import type { Member } from '../../core/config/model.ts';
import { parseAddress } from '../../platform/address.ts';

/** Backends of equal weight, sorted by name. */
export function equalBackends(count: number): Member[] {
  const names = Array.from({ length: count }, (_, i) => `10.0.${i >> 8}.${i & 255}`).sort();
  return names.map((name) => ({ name, address: parseAddress(name), weight: 1, pools: [], pluginKeys: {} }));
}

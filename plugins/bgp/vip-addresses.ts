import type { Vip } from 'maglev-lb';
import type { Family } from './message.ts';

/** What sessions need to know of a config's VIPs, whether or not those can serve yet. */
export interface VipAddresses {
  readonly families: readonly Family[];
  readonly texts: ReadonlySet<string>;
}

export const noVipAddresses: VipAddresses = { families: [], texts: new Set() };

export function vipAddressesOf(vips: readonly Vip[]): VipAddresses {
  const families = new Set<Family>();
  const texts = new Set<string>();
  for (const { match } of vips) {
    families.add((match.kind === 'prefix' ? match.prefix.address : match.suffix).family);
    if (match.kind === 'prefix') texts.add(match.prefix.address.text);
  }
  return { families: [...families], texts };
}

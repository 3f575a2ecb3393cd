// A VIP's keys, and the table that they describe.
import { configKey, HashFields, type Member, schemas, type Vip } from 'maglev-lb';
import { contendersOf, fillTable } from './table.ts';
import { tableSizeSchema } from './table-size.ts';

declare module 'maglev-lb' {
  interface VipKeys {
    /** Slots in the lookup table: a prime, 65537 by default. Changing it moves most untracked flows. */
    tableSize?: number;
    /** What picks the backend: `5-tuple` (the default), `3-tuple`, or `client` for its address alone. */
    hash?: '5-tuple' | '3-tuple' | 'client';
  }
}

const FIELDS = {
  '5-tuple': HashFields.fiveTuple,
  '3-tuple': HashFields.threeTuple,
  client: HashFields.client,
};
export const tableSize = configKey('vip', 'tableSize', tableSizeSchema);
export const hash = configKey(
  'vip',
  'hash',
  schemas.oneOf(['5-tuple', '3-tuple', 'client']).default('5-tuple'),
);

/** What a VIP's `hash` key selects, for plugins that place its flows elsewhere. */
export function hashFieldsOf(vip: Vip): HashFields {
  return FIELDS[hash.of(vip)];
}

export function tableSizeOf(vip: Vip): number {
  return tableSize.of(vip);
}

/** A VIP's table, by default with every backend healthy. A slot is unset only if no backend has a weight. */
export function lookupTable(vip: Vip, members: readonly Member[] = vip.members): (Member | undefined)[] {
  const size = tableSize.of(vip);
  const indexes = new Map(members.map((member, index) => [member, index]));
  const slots = fillTable(
    size,
    contendersOf(members, size, (member) => indexes.get(member) as number),
  );
  return Array.from(slots, (index) => members[index]);
}

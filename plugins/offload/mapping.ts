// What decides an opted-in VIP's backend, on a switch and in software alike.
import { createHash } from 'node:crypto';
import { type Address, addressWords, HashFields, type Member, type Vip } from 'maglev-lb';
import type { Flow } from '../conntrack/index.ts';
import { explainSlotsBy } from '../inspect/index.ts';
import { hashFieldsOf, lookupTable, tableSizeOf } from '../maglev/index.ts';
import { switchSlot } from './hash.ts';

export interface Table {
  /** A slot is unset only if no backend can take it. */
  readonly slots: readonly (Address | undefined)[];
  /** How many different ones the slots have. With weights far apart, a backend may get none. */
  readonly backends: number;
  readonly digest: string;
}

export interface Mapping {
  readonly table: Table;
  readonly withPorts: boolean;
  readonly seed: number;
}

function tableOf(slots: Table['slots']): Table {
  const texts = slots.map((address) => address?.text).join();
  return { slots, backends: new Set(slots).size, digest: createHash('sha256').update(texts).digest('hex') };
}

function hashesPorts(vip: Vip): boolean {
  return hashFieldsOf(vip) === HashFields.fiveTuple;
}

/** Has `maglev explain` use the switch's hash for a VIP that has opted in. */
export function explainBySwitchHash(vip: Vip): void {
  explainSlotsBy(vip, {
    tap: { plugin: 'offload', hook: 'select', name: 'offload' },
    hash: (flows, seed) => switchSlot(flows, 0, hashesPorts(vip), seed, 2 ** 32),
  });
}

const tables = new WeakMap<readonly Member[], Map<number, Table>>();

/** VIPs with the same members and size share a table. */
export function mappingOf(vip: Vip, members: readonly Member[], seed: number): Mapping {
  const size = tableSizeOf(vip);
  const bySize = tables.get(members) ?? new Map<number, Table>();
  const table = bySize.get(size) ?? tableOf(lookupTable(vip, members).map((member) => member?.address));
  tables.set(members, bySize.set(size, table));
  return { table, withPorts: hashesPorts(vip), seed };
}

/** An old mapping, in which the slots of backends that have gone follow the new one. */
export function patched(old: Mapping, members: readonly Member[], next: Mapping | undefined): Mapping {
  const present = new Set(members.map(({ address }) => address.text));
  const spare = next?.table.slots ?? [undefined];
  const slots = old.table.slots.map((address, slot) =>
    address && present.has(address.text) ? address : spare[slot % spare.length],
  );
  return { ...old, table: tableOf(slots) };
}

export function backendFor({ table, withPorts, seed }: Mapping, flow: Flow): Address | undefined {
  const columns = {
    family: Int32Array.of(flow.source.family),
    protocol: Int32Array.of(flow.protocol),
    source: addressWords(flow.source),
    destination: addressWords(flow.destination),
    sourcePort: Int32Array.of(flow.sourcePort),
    destinationPort: Int32Array.of(flow.destinationPort),
  };
  return table.slots[switchSlot(columns, 0, withPorts, seed, table.slots.length)];
}

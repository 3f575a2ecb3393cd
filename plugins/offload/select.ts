// The packet threads' half: opted-in VIPs get their backends by the switch's hash.
import { type Build, defineKey, NONE, type Pipeline, Stage } from 'maglev-lb';
import { switchSlot } from './hash.ts';
import type { Mapping, Table } from './mapping.ts';

/** Words of a VIP's entry. Its size is 0 if the maglev plugin chooses. */
enum Entry {
  start = 0,
  size = 1,
  withPorts = 2,
  seed = 3,
  words = 4,
}

interface Lookup {
  readonly entries: Int32Array;
  readonly slots: Int32Array;
}
const lookup = defineKey<Lookup>('offload.lookup');

/** `mappings` are by VIP id. */
export async function buildLookup(build: Build, mappings: ReadonlyMap<number, Mapping>): Promise<void> {
  if (mappings.size === 0) return;
  const entries = build.allocate(build.vipLimit * Entry.words);
  const starts = new Map<Table, number>();
  let length = 0;
  for (const [id, { table, withPorts, seed }] of mappings) {
    const start = starts.get(table) ?? length;
    if (start === length) length += table.slots.length;
    starts.set(table, start);
    entries.set([start, table.slots.length, Number(withPorts), seed], id * Entry.words);
  }
  const slots = build.allocate(length);
  for (const [table, start] of starts) {
    slots.set(
      table.slots.map((address) => (address ? build.backendId(address) : NONE)),
      start,
    );
    await build.pace();
  }
  build.set(lookup, { entries, slots });
}

export function select(pipeline: Pipeline): void {
  const { batch } = pipeline;
  const { vip, backend } = batch;
  let current: Lookup | undefined;
  pipeline.hooks.generation.tap('offload', (generation) => {
    current = generation.get(lookup);
  });

  pipeline.hooks.select.tap({ name: 'offload', stage: Stage.choose - 1 }, () => {
    if (current === undefined) return;
    const { entries, slots } = current;
    const count = batch.size;
    for (let i = 0; i < count; i++) {
      if (backend[i] !== NONE || vip[i] === NONE) continue;
      const e = vip[i] * Entry.words;
      const size = entries[e + Entry.size];
      if (size === 0) continue;
      const slot = switchSlot(batch, i, entries[e + Entry.withPorts] !== 0, entries[e + Entry.seed], size);
      backend[i] = slots[entries[e + Entry.start] + slot];
    }
  });
}

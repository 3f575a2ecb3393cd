import {
  type Build,
  configKey,
  defineKey,
  definePlugin,
  flowHash,
  HashFields,
  type Member,
  NONE,
  type Pipeline,
  Stage,
  schemas,
  type Vip,
} from 'maglev-lb';
import { commands } from './commands.ts';
import { readingsOf, tableBuilds } from './readings.ts';
import { contendersOf, fillTable } from './table.ts';
import { checkTableSizes, tableSizeSchema } from './table-size.ts';
import { TableStore } from './table-store.ts';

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
const tableSize = configKey('vip', 'tableSize', tableSizeSchema);
const hash = configKey('vip', 'hash', schemas.oneOf(['5-tuple', '3-tuple', 'client']).default('5-tuple'));

/** Words of a VIP's entry. Its size is 0 if it has no backend for new flows. */
enum Entry {
  page = 0,
  start = 1,
  size = 2,
  fields = 3,
  words = 4,
}

interface Tables {
  readonly pages: readonly Int32Array[];
  readonly entries: Int32Array;
}
const tables = defineKey<Tables>('maglev');

/** Offered by a command that sends no packet, which saves the time and memory of filling the tables. */
const dryRun = defineKey<true>('maglev.dry-run');

async function buildTables(build: Build, store: TableStore): Promise<void> {
  const entries = build.allocate(build.vipLimit * Entry.words);
  const lists = new Set(build.vips.map(({ members }) => members));
  const active = new Set([...lists].filter((members) => members.some(({ weight }) => weight > 0)));
  for (const { id, config, members } of build.vips) {
    if (!active.has(members)) continue;
    const { page, start, size } = await store.tableFor(build, members, tableSize.of(config));
    entries.set([page, start, size, FIELDS[hash.of(config)]], id * Entry.words);
    await build.pace();
  }
  build.set(tables, { pages: store.pages, entries });
}

function forward(pipeline: Pipeline): void {
  const { batch } = pipeline;
  const { vip, backend } = batch;
  let current: Tables;
  pipeline.hooks.generation.tap('maglev', (generation) => {
    current = generation.get(tables) as Tables;
  });

  pipeline.hooks.select.tap({ name: 'maglev', stage: Stage.choose }, () => {
    const { pages, entries } = current;
    const seed = pipeline.generation.hashSeed;
    const count = batch.size;
    for (let i = 0; i < count; i++) {
      if (backend[i] !== NONE || vip[i] === NONE) continue;
      const e = vip[i] * Entry.words;
      const size = entries[e + Entry.size];
      if (size === 0) continue;
      const slot = flowHash(batch, i, entries[e + Entry.fields], seed) % size;
      backend[i] = pages[entries[e + Entry.page]][entries[e + Entry.start] + slot];
    }
  });
}

/** Chooses a backend for each new flow, by Maglev's consistent hash. */
export const maglev = definePlugin({
  name: 'maglev',
  commands,
  keys: [tableSize, hash],
  control(controller) {
    const store = new TableStore(controller.allocate);
    controller.provide(tableBuilds, store);
    controller.addReadings(readingsOf(store));
    controller.hooks.check.tap('maglev', (config, report) => checkTableSizes(config, tableSize.of, report));
    controller.hooks.build.tapPromise('maglev', (build) => {
      store.isDryRun = controller.find(dryRun) ?? false;
      return buildTables(build, store);
    });
    controller.hooks.commit.tap('maglev', (build) => store.keepOnly(build));
  },
  forward,
});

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

import { type Build, defineKey, definePlugin, dryRun, flowHash, NONE, type Pipeline, Stage } from 'maglev-lb';
import { commands } from './commands.ts';
import { hash, hashFieldsOf, tableSize } from './keys.ts';
import { readingsOf, tableBuilds } from './readings.ts';
import { checkTableSizes } from './table-size.ts';
import { TableStore } from './table-store.ts';

export { hashFieldsOf, lookupTable, tableSizeOf } from './keys.ts';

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

async function buildTables(build: Build, store: TableStore): Promise<void> {
  const entries = build.allocate(build.vipLimit * Entry.words);
  const lists = new Set(build.vips.map(({ members }) => members));
  const active = new Set([...lists].filter((members) => members.some(({ weight }) => weight > 0)));
  for (const { id, config, members } of build.vips) {
    if (!active.has(members)) continue;
    const { page, start, size } = await store.tableFor(build, members, tableSize.of(config));
    entries.set([page, start, size, hashFieldsOf(config)], id * Entry.words);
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

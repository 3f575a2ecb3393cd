import { type Build, definePlugin, type Member, NONE } from 'maglev-lb';
import { checkServers, options, serverIds, usesQuic } from './config.ts';
import { type Routing, route, routing } from './router.ts';
import { addServer, allocateTable, serverIdOf } from './server-table.ts';

async function buildTable(build: Build, members: readonly Member[]): Promise<Int32Array> {
  const count = members.reduce((sum, member) => sum + serverIds.of(member).length, 0);
  const table = allocateTable(count, (length) => build.allocate(length));
  for (const member of members) {
    for (const id of serverIds.of(member))
      addServer(table, serverIdOf(Buffer.from(id, 'hex')), build.backendId(member.address));
    await build.pace();
  }
  return table;
}

/** A table for each list of members, with those that are down: the packet thread asks how each stands. */
async function buildTables(build: Build): Promise<Omit<Routing, 'encodings'>> {
  const tables: Int32Array[] = [];
  const tableOfVip = build.allocate(build.vipLimit).fill(NONE);
  const indexes = new Map<readonly Member[], number>();
  for (const { id, config, backends } of build.vips) {
    if (!usesQuic.of(config)) continue;
    tableOfVip[id] = indexes.get(backends) ?? tables.push(await buildTable(build, backends)) - 1;
    indexes.set(backends, tableOfVip[id]);
  }
  return { tables, tableOfVip };
}

/** Routes QUIC packets by connection ID, so that a connection survives a change of client address. */
export const quic = definePlugin({
  name: 'quic',
  options,
  keys: [usesQuic, serverIds],
  reloadable: true,
  control(controller) {
    controller.hooks.check.tap('quic', (config, report) => {
      checkServers(config, controller.optionsIn(config).configs, report);
    });
    controller.hooks.build.tapPromise('quic', async (build) => {
      const encodings = controller.optionsIn(build.config).configs;
      build.set(routing, { encodings, ...(await buildTables(build)) });
    });
  },
  forward: route,
});

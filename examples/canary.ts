// Sends new flows from chosen clients to another pool, spread evenly. While that pool has no healthy
// backend, they go to the VIP's own. Open connections stay where they are, also across reloads.
//
//   plugins: [canary({ vips: ['www'], clients: ['192.0.2.0/24'], pool: 'next' })]
import type { PrefixSet } from 'maglev-lb';
import {
  buildPrefixSet,
  defineKey,
  definePlugin,
  flowHash,
  HashFields,
  NONE,
  prefixSetHas,
  schemas,
  z,
} from 'maglev-lb';

type Canary = { clients: PrefixSet; isChosenVip: Int32Array; backends: Int32Array };
const key = defineKey<Canary>('canary');

export const canary = definePlugin({
  name: 'canary',
  options: z.object({ vips: z.array(schemas.name), clients: z.array(schemas.prefix), pool: schemas.name }),
  reloadable: true,

  control({ hooks, optionsIn }) {
    // Asking for the pool in `plan` has its health checked. An unknown name refuses the config.
    hooks.plan.tap('canary', (plan) => void plan.pool(optionsIn(plan.config).pool));
    hooks.build.tap('canary', (build) => {
      const { vips, clients, pool } = optionsIn(build.config);
      const isChosenVip = build.allocate(build.vipLimit);
      for (const { id, config } of build.vips) isChosenVip[id] = Number(vips.includes(config.name));
      const members = build.pool(pool).members.filter(({ weight }) => weight > 0);
      const backends = Int32Array.from(members, ({ address }) => build.backendId(address));
      build.set(key, { clients: buildPrefixSet(build, clients), isChosenVip, backends });
    });
  },

  forward(pipeline) {
    let current: Canary;
    pipeline.hooks.generation.tap('canary', (generation) => {
      current = generation.get(key) as Canary;
    });
    // With no stage, this runs after conntrack has placed known flows, and before maglev hashes new ones.
    pipeline.hooks.select.tap('canary', (batch) => {
      const { clients, isChosenVip, backends } = current;
      if (backends.length === 0) return;
      for (let i = 0; i < batch.size; i++) {
        if (batch.vip[i] === NONE || batch.backend[i] !== NONE || !isChosenVip[batch.vip[i]]) continue;
        if (!prefixSetHas(clients, batch.family[i], batch.source, 4 * i)) continue;
        const hash = flowHash(batch, i, HashFields.fiveTuple, pipeline.generation.hashSeed);
        batch.select(i, backends[hash % backends.length]);
      }
    });
  },
});

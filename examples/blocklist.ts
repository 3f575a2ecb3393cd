// Drops packets from listed sources. Edit the list and reload: no restart is needed.
//
//   plugins: [blocklist({ sources: ['192.0.2.0/24', '2001:db8:bad::/48'] })]
import { buildPrefixSet, defineKey, definePlugin, type PrefixSet, prefixSetHas, schemas, z } from 'maglev-lb';

const blockedSources = defineKey<PrefixSet>('blocklist');

export const blocklist = definePlugin({
  name: 'blocklist',
  options: z.object({ sources: z.array(schemas.prefix) }),
  reloadable: true,

  control(controller) {
    // Each generation carries its own set, so a thread switches lists between two batches.
    controller.hooks.build.tap('blocklist', (build) => {
      build.set(blockedSources, buildPrefixSet(build, controller.optionsIn(build.config).sources));
    });
  },

  forward(pipeline) {
    const blocked = pipeline.dropReason('blocked', 'Its source is on the blocklist');
    let sources: PrefixSet;
    pipeline.hooks.generation.tap('blocklist', (generation) => {
      sources = generation.get(blockedSources) as PrefixSet;
    });
    pipeline.hooks.classify.tap('blocklist', (batch) => {
      for (let i = 0; i < batch.size; i++) {
        if (prefixSetHas(sources, batch.family[i], batch.source, 4 * i)) batch.drop(i, blocked);
      }
    });
  },
});

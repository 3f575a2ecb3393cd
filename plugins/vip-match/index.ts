import {
  type Config,
  defineKey,
  definePlugin,
  Flag,
  type Generation,
  NONE,
  type Pipeline,
  Stage,
} from 'maglev-lb';
import { find4, find6, MISSING } from './address-table.ts';
import { buildMatchTables, share } from './build.ts';
import { type MatchTables, serviceOf } from './layout.ts';
import { FOREIGN, Matcher, type VipMatcher } from './matcher.ts';
import { checkTies } from './sites.ts';

const tables = defineKey<MatchTables>('vip-match');

/** The VIPs of a generation, for plugins that match packets of their own. Unset if `vip-match` is off. */
export function vipMatcherOf(generation: Pick<Generation, 'get'>): VipMatcher | undefined {
  const found = generation.get(tables);
  return found && new Matcher(found);
}
export type { VipMatcher } from './matcher.ts';

function forward(pipeline: Pipeline): void {
  const { batch } = pipeline;
  const { family, destination, protocol, destinationPort, flags, vip, backend } = batch;
  const noVip = pipeline.dropReason('no-vip', "Not to a VIP's address, on a port with no kernel");
  let matcher: Matcher;
  pipeline.hooks.generation.tap('vip-match', (generation) => {
    matcher = new Matcher(generation.get(tables) as MatchTables);
  });

  /** For all but a whole packet to a single address and port. */
  function matchSlowly(i: number): void {
    if (backend[i] !== NONE) return;
    // A fragment takes no VIP by its port, since the rest of its datagram could not follow it.
    const hasService = (flags[i] & (Flag.fragment | Flag.portless)) === 0;
    const found = matcher.match(
      family[i],
      destination,
      4 * i,
      hasService ? serviceOf(protocol[i], destinationPort[i]) : 0,
    );
    if (found >= 0) vip[i] = found;
    else if (found === FOREIGN) batch.pass(i, noVip);
    else batch.flag(i, Flag.unmatched);
  }

  pipeline.hooks.classify.tap({ name: 'vip-match', stage: Stage.match }, () => {
    const { table4, table6 } = matcher;
    const { size } = batch;
    for (let i = 0; i < size; i++) {
      if (vip[i] !== NONE) continue;
      let found = MISSING;
      if ((flags[i] & (Flag.fragment | Flag.portless)) === 0) {
        const service = serviceOf(protocol[i], destinationPort[i]);
        const at = i << 2;
        found =
          family[i] === 4
            ? find4(table4, destination[at], service)
            : find6(
                table6,
                destination[at],
                destination[at + 1],
                destination[at + 2],
                destination[at + 3],
                service,
              );
      }
      if (found === MISSING) matchSlowly(i);
      else vip[i] = found;
    }
  });
}

/** Gives each packet its VIP. */
export const vipMatch = definePlugin({
  name: 'vip-match',
  control(controller) {
    let latest: { config: Config; plain: MatchTables } | undefined;
    controller.hooks.check.tap('vip-match', (config, report) => checkTies(config.vips, report));
    controller.hooks.build.tapPromise('vip-match', async (build) => {
      if (latest?.config !== build.config)
        latest = { config: build.config, plain: await buildMatchTables(build) };
      build.set(tables, share(latest.plain, build));
    });
  },
  forward,
});

import {
  type Build,
  type Config,
  defineKey,
  definePlugin,
  type Log,
  type Plan,
  type Prefix,
  schemas,
  z,
} from 'maglev-lb';
import { doctor } from './doctor.ts';
import { BUILT_IN_ENCAPS, encapSizes } from './encap.ts';
import { buildFailover, failOver, planFailover } from './failover.ts';
import { buildInput, openTunnels } from './input.ts';
import { checkEncaps, checkFallbacks, encap, fallback } from './keys.ts';
import { buildOutput, warnOfLowMtu, writeTunnels } from './output.ts';

export { defineEncap, type Encap, type EncapNames } from './encap.ts';

export interface TunnelSources {
  /** Accepts tunnels from these addresses in the generation being planned. Call it in a `plan` tap. */
  allow(plan: Plan, prefixes: readonly Prefix[]): void;
}
export const tunnelSources = defineKey<TunnelSources>('tunnels.sources');

function warnOfMissingSources({ vips, sources }: Build, log: Log): void {
  for (const family of [4, 6]) {
    if (sources.some((source) => source.family === family)) continue;
    const vip = vips.find(({ config }) => fallback.of(config).some((address) => address.family === family));
    if (!vip) continue;
    const needs = `a fallback of ${JSON.stringify(vip.config.name)} needs an IPv${family} address`;
    log.warn(`${needs} for its tunnel to come from, and the port has none. Add one to source`);
  }
}

/** Tunnels other than GRE, failover between clusters, and tunnels that end at this balancer. */
export const tunnels = definePlugin({
  name: 'tunnels',
  doctor,
  options: z.strictObject({
    /** The routers, and the balancers of other clusters, whose tunnels are opened. */
    accept: schemas.oneOrMany(schemas.prefix).default([]),
    /** The UDP port on which backends take GUE. */
    guePort: schemas.port.default(6080),
  }),
  keys: [encap, fallback],
  reloadable: true,
  control(controller) {
    const allowed = new WeakMap<Plan, readonly Prefix[]>();
    let latest: Config | undefined;
    let mtu = 0;
    controller.provide(tunnelSources, {
      allow: (plan, prefixes) => void allowed.set(plan, [...(allowed.get(plan) ?? []), ...prefixes]),
    });
    const sizes = new Map(BUILT_IN_ENCAPS);
    controller.provide(encapSizes, sizes);
    controller.hooks.check.tap('tunnels', (config, report) => {
      checkEncaps(config, sizes, report);
      checkFallbacks(config, report);
    });
    controller.hooks.plan.tap('tunnels', (plan) => {
      planFailover(plan);
      for (const vip of plan.vips) vip.onLink ||= encap.of(vip.config) === 'l2';
    });
    controller.hooks.build.tapPromise('tunnels', async (build) => {
      const { accept, guePort } = controller.optionsIn(build.config);
      if (latest !== build.config) warnOfMissingSources(build, controller.log);
      if (latest !== build.config || mtu !== build.mtu) warnOfLowMtu(build, sizes, controller.log);
      latest = build.config;
      mtu = build.mtu;
      buildInput(build, [...accept, ...(allowed.get(build) ?? [])]);
      await buildFailover(build);
      await buildOutput(build, sizes, guePort);
    });
  },
  forward(pipeline) {
    openTunnels(pipeline);
    failOver(pipeline);
    writeTunnels(pipeline);
  },
});

import { type Address, type Controller, ControlStage, definePlugin, parsePrefix } from 'maglev-lb';
import { tunnelSources } from '../tunnels/index.ts';
import { check } from './check.ts';
import { commands } from './commands.ts';
import { optsIn } from './eligibility.ts';
import type { Fleet } from './fleet.ts';
import { lab } from './lab.ts';
import { type Options, optionsSchema, sourcesOf } from './options.ts';
import { readingsOf } from './readings.ts';
import { buildLookup, select } from './select.ts';
import { Services } from './services.ts';

/** Before bgp's, so that the switches' traffic has somewhere to go. */
const EARLY = { name: 'offload', stage: ControlStage.early };

function control(controller: Controller<Options>): void {
  const { hooks } = controller;
  const services = new Services();
  let sources: readonly Address[] = [];
  let fleet: Fleet | undefined;

  controller.addReadings(readingsOf(() => fleet?.status() ?? { switches: [], vips: [] }));
  hooks.check.tap('offload', (config, report) => {
    check(config, controller.optionsIn(config), controller.pathIn(config), report);
  });
  hooks.plan.tap('offload', (plan) => {
    // A switch tunnels to us what it cannot serve itself, such as ICMP.
    const switches = controller.optionsIn(plan.config).switches.flatMap(sourcesOf);
    controller.find(tunnelSources)?.allow(
      plan,
      switches.map(({ text }) => parsePrefix(text)),
    );
  });
  hooks.build.tapPromise('offload', async (build) => buildLookup(build, await services.propose(build)));
  hooks.commit.tap(EARLY, (build) => {
    services.commit();
    sources = build.sources;
    fleet?.update(build.config, sources);
  });
  hooks.start.tapPromise('offload', async () => {
    const { Fleet } = await import('./fleet.ts');
    fleet = new Fleet(controller, services, sources);
  });
  hooks.drain.tapPromise(EARLY, async () => fleet?.stop());
  hooks.stop.tapPromise('offload', async () => fleet?.stop());
}

/** Has switches serve the heaviest VIPs, with the software as the backstop. */
export const offload = definePlugin({
  name: 'offload',
  commands,
  lab,
  options: optionsSchema,
  keys: [optsIn],
  reloadable: true,
  control,
  forward: select,
});

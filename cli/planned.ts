// A config's backends as its plugins leave them, for the commands that have no running balancer to ask.
import type { Config } from '../core/config/model.ts';
import type { Plan } from '../core/control/api.ts';
import type { Control } from '../core/control/control.ts';
import { Simulation } from '../core/offline/simulation.ts';
import { dryRun } from '../plugins/maglev/index.ts';
import { ownPluginsOf } from './load.ts';

/** Sets up every packet thread and builds a generation, with the lookup tables left empty. */
export async function dryStart(control: Control): Promise<Plan> {
  control.provide(dryRun, true);
  await new Simulation(control, () => {}).start();
  await control.settled();
  control.close();
  return control.serving as Plan;
}

/** The first generation, if a plugin of the config's own may have changed its backends. */
export async function planOf(control: Control): Promise<Plan | undefined> {
  return ownPluginsOf(control.config).length > 0 ? dryStart(control) : undefined;
}

/** The config, with the backends that plugins add among each VIP's members. */
export async function withAddedBackends(control: Control): Promise<Config> {
  const plan = await planOf(control);
  if (!plan) return control.config;
  return {
    ...plan.config,
    vips: plan.vips.map(({ config, backends }) => ({ ...config, members: backends })),
  };
}

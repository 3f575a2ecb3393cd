// A config's backends as its plugins leave them, for the commands that have no running balancer to ask.
import { isDeepStrictEqual } from 'node:util';
import type { Config } from '../../core/config/model.ts';
import type { Plan } from '../../core/control/api.ts';
import { offlineLink } from '../../core/control/link.ts';
import type { ThreadDescription } from '../../core/forward/messages.ts';
import { tagsOf } from '../../core/forward/vlan.ts';
import { defineKey } from '../../core/key.ts';
import type { Control } from '../control/control.ts';
import { threadPlugins } from '../control/prepare.ts';
import { MemoryPool } from './memory-pool.ts';
import { Simulation } from './simulation.ts';

/** The packet threads that earlier shards have set up, each with all that decides what its pipeline is. */
export type KnownThreads = {
  readonly recipe: unknown;
  readonly descriptions: readonly ThreadDescription[];
}[];

/** Offered by a command that sends no packet, so that plugins can save the time and memory of filling tables. */
export const dryRun = defineKey<true>('core.dry-run');

/** Only the user's own plugins have code that must run again for each thread. */
function hasOwnPlugins({ services }: Control): boolean {
  return services.get(threadPlugins.name) !== undefined;
}

function recipeOf({ config, threads }: Control): unknown {
  const halves = config.plugins.filter(({ definition }) => definition.forward);
  return [threads.count, tagsOf(config.port).length, halves];
}

/**
 * Builds a generation, with the lookup tables left empty, and sets up every packet thread. Threads are most of the
 * cost, so a shard borrows those of an earlier one that is alike, unless it has a plugin that we know nothing of.
 */
export async function dryStart(control: Control, known: KnownThreads = []): Promise<Plan> {
  const { threads } = control;
  control.provide(dryRun, true);
  const recipe = recipeOf(control);
  const isBuiltIn = !hasOwnPlugins(control);
  const alike = isBuiltIn && known.find((each) => isDeepStrictEqual(each.recipe, recipe));
  if (alike) {
    threads.descriptions.push(...alike.descriptions);
    threads.deliver = (thread, { type }) => {
      if (type === 'generation') threads.receive(thread, { type: 'switched', refusal: undefined });
    };
    await control.start(offlineLink());
  } else {
    // No packet comes. A full pool is so large that each new one makes V8 collect the whole heap.
    await new Simulation(control, () => {}, new MemoryPool(0)).start();
    if (isBuiltIn) known.push({ recipe, descriptions: threads.descriptions });
  }
  await control.settled();
  control.close();
  return control.serving as Plan;
}

/** The first generation, if a plugin of the config's own may have changed its backends. */
export async function planOf(control: Control): Promise<Plan | undefined> {
  return hasOwnPlugins(control) ? dryStart(control) : undefined;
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

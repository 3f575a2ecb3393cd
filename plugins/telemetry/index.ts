import { type Controller, ControlStage, definePlugin } from 'maglev-lb';
import { familiesOf } from '../../runtime/readings/families.ts';
import type { Meters } from '../../runtime/readings/meters.ts';
import { optionsSchema, telemetryOptions } from './options.ts';
import { prometheusText } from '../admin/prometheus.ts';

export {
  alike,
  backendsIn,
  backendTraffic,
  servingCount,
  vipStanding,
  weightIn,
  whyUnreachable,
} from '../../runtime/readings/inventory.ts';

/** An instrument that is made before there is a provider records nothing. */
const FIRST = { name: 'telemetry', stage: ControlStage.first };

/** By a controller's hooks, which all plugins of a process share. */
const started = new WeakMap<object, Promise<Meters>>();

/** Starts the OpenTelemetry SDK with the balancer, once, whichever plugins call this in `control`. */
function useMeters(controller: Controller): void {
  const { hooks } = controller;
  hooks.start.tapPromise(FIRST, async () => {
    const meters = started.get(hooks) ?? import('../../runtime/readings/meters.ts').then((sdk) => sdk.startMeters(controller));
    started.set(hooks, meters);
    await meters;
  });
}

/** Call it in `control`. The result gives every metric in Prometheus's text format, in chunks. */
export function prometheusSource(controller: Controller): () => AsyncGenerator<string> {
  useMeters(controller);
  return async function* () {
    yield* prometheusText(await familiesOf(controller));
    yield (await (await started.get(controller.hooks))?.instrumentText()) ?? '';
  };
}

/** Sends metrics and spans to an OpenTelemetry collector. */
export const telemetry = definePlugin({
  name: 'telemetry',
  options: optionsSchema,
  control(controller, options) {
    controller.provide(telemetryOptions, options);
    useMeters(controller);
    controller.hooks.stop.tapPromise('telemetry', async () => (await started.get(controller.hooks))?.stop());
  },
});

import { definePlugin, type Readout, readout } from 'maglev-lb';
import { optionsSchema } from './options.ts';

/** Sends metrics and spans to an OpenTelemetry collector. */
export const telemetry = definePlugin({
  name: 'telemetry',
  options: optionsSchema,
  control(controller, options) {
    const readings = controller.find(readout) as Readout;
    let stop: (() => Promise<void>) | undefined;
    readings.useMeters(async () => {
      const otlp = (await import('./otlp.ts')).startOtlp(controller, options, readings);
      ({ stop } = otlp);
      return { resource: otlp.resource, readers: otlp.readers, interval: options.interval };
    });
    controller.hooks.stop.tapPromise('telemetry', async () => stop?.());
  },
});

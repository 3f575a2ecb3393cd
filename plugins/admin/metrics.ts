// The route that Prometheus scrapes.
import type { Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { type Controller, type Readout, z } from 'maglev-lb';
import { content } from './openapi.ts';
import { prometheusText } from './prometheus.ts';
import { type AdminRoute, ready } from './routes.ts';

/** A scrape that is read slowly holds a connection and the config that it began with. One more ends the oldest. */
const MOST_SCRAPES = 8;

/** Call it in `control`. */
export function metricsRoute(controller: Controller, readings: Readout): AdminRoute {
  const instrumentText = readings.useMeters();
  async function* metricsText(): AsyncGenerator<string> {
    yield* prometheusText(await readings.metrics());
    yield await instrumentText();
  }
  const scrapes = new Set<Writable>();
  return {
    method: 'GET',
    path: '/metrics',
    token: false,
    openapi: {
      summary: "Metrics, in Prometheus's text format",
      responses: { 200: content(z.string(), 'The metrics.', 'text/plain') },
    },
    handle(request) {
      ready(controller.generation);
      if (scrapes.size === MOST_SCRAPES) {
        const [oldest] = scrapes;
        scrapes.delete(oldest.destroy());
      }
      const output = request.stream('text/plain; version=0.0.4; charset=utf-8');
      scrapes.add(output);
      return pipeline(metricsText(), output).finally(() => scrapes.delete(output));
    },
  };
}

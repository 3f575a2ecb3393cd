// The OpenTelemetry meter provider, which `admin` and `telemetry` share. It is loaded only when they start.
import { hostname } from 'node:os';
import { metrics } from '@opentelemetry/api';
import { PrometheusSerializer } from '@opentelemetry/exporter-prometheus';
import {
  defaultResource,
  detectResources,
  envDetector,
  resourceFromAttributes,
} from '@opentelemetry/resources';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { type Controller, version } from 'maglev-lb';
import { telemetryOptions } from '../../plugins/telemetry/options.ts';

export interface Meters {
  /** What plugins have recorded through `@opentelemetry/api`, as Prometheus's text. */
  instrumentText(): Promise<string>;
  /** Sends what is left. */
  stop(): Promise<void>;
}

const COLLECT_MILLISECONDS = 2000;

class ScrapeReader extends MetricReader {
  protected async onShutdown(): Promise<void> {}
  protected async onForceFlush(): Promise<void> {}
}

export async function startMeters(controller: Controller): Promise<Meters> {
  const options = controller.find(telemetryOptions);
  const { shard } = controller.config;
  const resource = defaultResource()
    .merge(
      resourceFromAttributes({
        'service.name': 'maglev',
        'service.version': version,
        'service.instance.id': shard === undefined ? hostname() : `${hostname()}/${shard}`,
        'host.name': hostname(),
        ...(shard !== undefined && { 'maglev.shard': shard }),
      }),
    )
    .merge(detectResources({ detectors: [envDetector] }))
    .merge(resourceFromAttributes(options?.attributes ?? {}));
  const scraped = new ScrapeReader();
  const collect = () => scraped.collect({ timeoutMillis: COLLECT_MILLISECONDS });
  const otlp = options && (await import('../../plugins/telemetry/otlp.ts')).startOtlp(controller, options, resource);
  const provider = new MeterProvider({ resource, readers: [scraped, ...(otlp?.readers ?? [])] });
  metrics.setGlobalMeterProvider(provider);
  // The SDK keeps a copy of each export for every other reader, until that one collects.
  if (options) setInterval(() => collect().catch(() => {}), options.interval).unref();

  const [noTargetInfo, noScopeInfo] = [true, true];
  const serializer = new PrometheusSerializer(undefined, false, undefined, noTargetInfo, noScopeInfo);
  return {
    async instrumentText() {
      const { resourceMetrics } = await collect();
      return resourceMetrics.scopeMetrics.length === 0 ? '' : serializer.serialize(resourceMetrics);
    },
    stop: async () => otlp?.stop(),
  };
}

// The process's one OpenTelemetry meter provider. This file is loaded only if a plugin exports metrics.
import { metrics } from '@opentelemetry/api';
import { PrometheusSerializer } from '@opentelemetry/exporter-prometheus';
import type { Resource } from '@opentelemetry/resources';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import type { MetricExport } from './readout.ts';

const COLLECT_MILLISECONDS = 2000;

class ScrapeReader extends MetricReader {
  protected async onShutdown(): Promise<void> {}
  protected async onForceFlush(): Promise<void> {}
}

/** The result gives what plugins have recorded through `@opentelemetry/api`, as Prometheus's text. */
export function startMeters(exports: readonly MetricExport[]): () => Promise<string> {
  const scraped = new ScrapeReader();
  const collect = () => scraped.collect({ timeoutMillis: COLLECT_MILLISECONDS });
  const readers = [scraped, ...exports.flatMap((each) => each.readers as MetricReader[])];
  const resource = exports[0]?.resource as Resource | undefined;
  metrics.setGlobalMeterProvider(new MeterProvider({ resource, readers }));
  // The SDK keeps a copy of each export for every other reader, until that one collects.
  for (const { interval } of exports) setInterval(() => collect().catch(() => {}), interval).unref();

  const [noTargetInfo, noScopeInfo] = [true, true];
  const serializer = new PrometheusSerializer(undefined, false, undefined, noTargetInfo, noScopeInfo);
  return async () => {
    const { resourceMetrics } = await collect();
    return resourceMetrics.scopeMetrics.length === 0 ? '' : serializer.serialize(resourceMetrics);
  };
}

// Sends metrics and spans to a collector, as protobuf over HTTP.
import { setImmediate, setTimeout } from 'node:timers/promises';
import { type HrTime, trace, ValueType } from '@opentelemetry/api';
import { OTLPMetricExporter } from '@opentelemetry/exporter-metrics-otlp-proto';
import { OTLPTraceExporter } from '@opentelemetry/exporter-trace-otlp-proto';
import type { Resource } from '@opentelemetry/resources';
import {
  AggregationTemporality,
  type DataPoint,
  DataPointType,
  type MetricData,
  type MetricProducer,
  type MetricReader,
  PeriodicExportingMetricReader,
} from '@opentelemetry/sdk-metrics';
import { BasicTracerProvider, BatchSpanProcessor } from '@opentelemetry/sdk-trace-base';
import { type Controller, type Log, type MetricFamily, type Readout, version } from 'maglev-lb';
import type { TelemetryOptions } from './options.ts';
import { resourceOf } from './resource.ts';

/** Points in one request. It bounds both the request and the time that encoding holds the main thread. */
const BATCH_POINTS = 2048;
/** A dead collector delays a stop by this much. */
const STOP_MILLISECONDS = 2000;
const SPAN_DELAY_MILLISECONDS = 1000;

function hrTime(milliseconds: number): HrTime {
  return [Math.floor(milliseconds / 1000), Math.floor((milliseconds % 1000) * 1e6)];
}

async function metricOf(family: MetricFamily, endTime: HrTime): Promise<MetricData> {
  const startTime = hrTime(performance.timeOrigin);
  const dataPoints: DataPoint<number>[] = [];
  for (const { labels: attributes = {}, value } of family.series) {
    if (value === undefined) continue;
    dataPoints.push({ startTime, endTime, attributes, value: Number(value) });
    if (dataPoints.length % BATCH_POINTS === 0) await setImmediate();
  }
  const { name, help: description } = family;
  const unit = name.endsWith('_seconds') ? 's' : name.endsWith('_bytes') ? 'By' : '';
  const descriptor = { name, description, unit, valueType: ValueType.DOUBLE };
  const common = { descriptor, aggregationTemporality: AggregationTemporality.CUMULATIVE, dataPoints };
  if (family.kind === 'gauge') return { ...common, dataPointType: DataPointType.GAUGE };
  return { ...common, dataPointType: DataPointType.SUM, isMonotonic: true };
}

/**
 * The balancer's own metrics enter the SDK here, and not as instruments. An instrument would cap the
 * series, be read in one stretch, and go on reporting a removed VIP or an old fingerprint for ever.
 */
function producerOf(readings: Readout, resource: Resource): MetricProducer {
  return {
    async collect() {
      const now = hrTime(Date.now());
      const all: MetricData[] = [];
      for (const family of await readings.metrics()) all.push(await metricOf(family, now));
      const metrics = all.filter(({ dataPoints }) => dataPoints.length > 0);
      const scopeMetrics = [{ scope: { name: 'maglev-lb', version }, metrics }];
      return { resourceMetrics: { resource, scopeMetrics }, errors: [] };
    },
  };
}

interface Exporter {
  export(items: never, done: (result: { code: number; error?: Error }) => void): void;
}

/** Logs when exports begin to fail, and when they work again. The SDK would say nothing. */
function watched<Watched extends Exporter>(exporter: Watched, what: string, log: Log): Watched {
  const send = exporter.export.bind(exporter);
  let failing = false;
  exporter.export = (items, done) =>
    send(items, (result) => {
      const failed = result.code !== 0;
      const reason = result.error?.message || (result.error as NodeJS.ErrnoException | undefined)?.code;
      if (failed && !failing) log.warn(`the collector does not take ${what}: ${reason}`);
      if (failing && !failed) log.info(`the collector takes ${what} again`);
      failing = failed;
      done(result);
    });
  return exporter;
}

export function startOtlp(
  controller: Controller,
  { endpoint, headers, interval, metrics, traces, attributes }: TelemetryOptions,
  readings: Readout,
): { resource: Resource; readers: MetricReader[]; stop(): Promise<void> } {
  const { log, config } = controller;
  const resource = resourceOf(config.shard, attributes);
  const target = (signal: string) => ({ url: endpoint && `${endpoint}/v1/${signal}`, headers });
  const readers: MetricReader[] = [];
  const senders: { shutdown(): Promise<void> }[] = [];
  if (metrics) {
    const reader = new PeriodicExportingMetricReader({
      exporter: watched(new OTLPMetricExporter(target('metrics')), 'metrics', log),
      exportIntervalMillis: interval,
      maxExportBatchSize: BATCH_POINTS,
      metricProducers: [producerOf(readings, resource)],
    });
    readers.push(reader);
    senders.push(reader);
  }
  if (traces) {
    const exporter = watched(new OTLPTraceExporter(target('traces')), 'spans', log);
    const processor = new BatchSpanProcessor(exporter, { scheduledDelayMillis: SPAN_DELAY_MILLISECONDS });
    const provider = new BasicTracerProvider({ resource, spanProcessors: [processor] });
    trace.setGlobalTracerProvider(provider);
    senders.push(provider);
  }
  return {
    resource,
    readers,
    async stop() {
      const sent = Promise.allSettled(senders.map((sender) => sender.shutdown()));
      await Promise.race([sent, setTimeout(STOP_MILLISECONDS)]);
    },
  };
}

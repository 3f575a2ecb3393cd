// A hop as an OpenTelemetry span. Only the controller loads this.
import { ROOT_CONTEXT, SpanKind, SpanStatusCode, TraceFlags, trace } from '@opentelemetry/api';
import type { Hop } from './wire.ts';

/** Every hop is a child of the command that sent the mark, so that a trace's hops show together. */
export function recordSpan(hop: Hop): void {
  const parent = trace.setSpanContext(ROOT_CONTEXT, {
    traceId: hop.id,
    spanId: hop.id.slice(0, 16),
    traceFlags: TraceFlags.SAMPLED,
    isRemote: true,
  });
  const attributes = {
    'maglev.balancer': hop.balancer,
    'maglev.shard': hop.shard,
    'maglev.thread': hop.thread,
    'maglev.piece': hop.piece,
    'maglev.vip': hop.vip,
    'maglev.outcome': hop.outcome,
    'maglev.backend': hop.backend?.name,
    'maglev.chosen_by': hop.chosenBy?.name,
    'maglev.drop_reason': hop.drop?.reason,
  };
  const span = trace
    .getTracer('maglev-lb')
    .startSpan('maglev.hop', { kind: SpanKind.CONSUMER, attributes }, parent);
  if (hop.drop) span.setStatus({ code: SpanStatusCode.ERROR, message: hop.drop.reason });
  span.end();
}

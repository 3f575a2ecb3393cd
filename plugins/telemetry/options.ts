import { schemas, z } from 'maglev-lb';

export const optionsSchema = z.strictObject({
  /** Unset, the standard `OTEL_EXPORTER_OTLP_*` variables say. */
  endpoint: schemas.url.optional(),
  headers: z
    .record(
      z.string().regex(/^[\w!#$%&'*+.^`|~-]+$/, 'cannot name an HTTP header'),
      z
        .string()
        .trim()
        .regex(/^[ -~]*$/, 'must be printable ASCII on one line'),
    )
    .default({}),
  interval: schemas.duration.refine((ms) => ms >= 100, 'is too short. Use at least "100ms"').prefault('30s'),
  metrics: schemas.boolean.default(true),
  traces: schemas.boolean.default(true),
  /** Added to the resource. */
  attributes: z.record(z.string(), z.union([z.string(), z.number(), z.boolean()])).default({}),
});

export type TelemetryOptions = z.output<typeof optionsSchema>;

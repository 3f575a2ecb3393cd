// What tells a collector which balancer a metric or span comes from.
import { hostname } from 'node:os';
import {
  defaultResource,
  detectResources,
  envDetector,
  type Resource,
  resourceFromAttributes,
} from '@opentelemetry/resources';
import { version } from 'maglev-lb';
import type { TelemetryOptions } from './options.ts';

export function resourceOf(shard: string | undefined, attributes: TelemetryOptions['attributes']): Resource {
  return defaultResource()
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
    .merge(resourceFromAttributes(attributes));
}

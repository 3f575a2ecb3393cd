// The plugin's keys as the JSON Schema shows them.
import { schemas, z } from 'maglev-lb';
import { dns } from '../dns.ts';
import { http, https } from '../http.ts';
import { checks, commonShape } from '../keys.ts';
import { tcp } from '../tcp.ts';
import { udp } from '../udp.ts';

/** The loader validates a check in two steps, so that plugins can add types. The schema lists ours. */
const check = z.union(
  [tcp, http, https, udp, dns].map(({ name, options }) =>
    z.object({ ...commonShape, ...options.shape, type: schemas.oneOf([name]) }),
  ),
);

export const shownAs = new Map([[checks, z.array(check).optional()]]);

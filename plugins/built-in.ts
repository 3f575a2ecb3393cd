import type { Catalogue } from '../runtime/config/resolve.ts';
import { admin } from './admin/index.ts';
import { bgp } from './bgp/index.ts';
import { conntrack } from './conntrack/index.ts';
import { etcd } from './etcd/index.ts';
import { fragments } from './fragments/index.ts';
import { health } from './health/index.ts';
import { icmp } from './icmp/index.ts';
import { inspect } from './inspect/index.ts';
import { maglev } from './maglev/index.ts';
import { offload } from './offload/index.ts';
import { quic } from './quic/index.ts';
import { steering } from './steering/index.ts';
import { telemetry } from './telemetry/index.ts';
import { tracer } from './tracer/index.ts';
import { tunnels } from './tunnels/index.ts';
import { vipMatch } from './vip-match/index.ts';

/** The plugins that ship with the package. The standard ones are on unless a config disables them. */
export const catalogue: Catalogue = {
  standard: [vipMatch, conntrack, maglev, fragments, tunnels, icmp, health, inspect],
  optional: [admin, bgp, etcd, telemetry, offload, quic, steering, tracer],
};

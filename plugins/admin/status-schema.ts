// The shapes of the API's answers. The types and the OpenAPI description both come from here.
import { z } from '../../core/index.ts';
import { offloadStatusSchema } from '../offload/index.ts';

const time = z.number().describe('Milliseconds since 1970');
const traffic = { packets: z.number(), bytes: z.number().describe('Of the IP packets, without the tunnel') };

export const drainedSchema = z.object({ name: z.string(), address: z.string(), since: time });

const backend = z.object({
  name: z.string(),
  address: z.string(),
  health: z.enum(['up', 'down', 'pending', 'unchecked']),
  reason: z.string().optional().describe('Why it is down'),
  drained: z.boolean(),
  ...traffic,
});

const vip = z.object({
  name: z.string(),
  address: z.string(),
  service: z.string().describe('Protocols and ports, such as "tcp 80,443"'),
  state: z.enum(['serving', 'pending', 'failing-open', 'fallback', 'down']),
  backends: z.number(),
  serving: z.number().describe('Backends that take new flows'),
  ...traffic,
});

export const vipDetailSchema = vip.extend({
  members: z
    .array(backend.extend({ weight: z.number(), share: z.number().describe('Of new flows, from 0 to 1') }))
    .describe("Those that take no new flows come first. A backend's traffic is for all VIPs"),
});

export const statusSchema = z.object({
  host: z.string(),
  version: z.string(),
  shard: z.string().optional(),
  uptimeSeconds: z.number(),
  forwarding: z.boolean(),
  generation: z.number(),
  config: z.object({
    file: z.string().describe('The absolute path of the file that a reload reads'),
    origin: z.string(),
    fingerprint: z.string(),
    since: time,
    accepted: z.number(),
    refused: z.number(),
    lastWasRefused: z.boolean(),
  }),
  counters: z.record(z.string(), z.number()).describe("The core's by name, and a plugin's as plugin.name"),
  dropped: z.array(z.object({ reason: z.string(), help: z.string(), packets: z.number() })),
  port: z.object({ missed: z.number(), errors: z.number() }),
  threads: z.array(z.object({ cpu: z.number(), busySeconds: z.number() })),
  plugins: z.array(z.string()),
  pipeline: z.array(
    z.object({ stage: z.string(), taps: z.array(z.object({ plugin: z.string(), name: z.string() })) }),
  ),
  bgp: z
    .array(
      z.object({
        address: z.string(),
        port: z.number(),
        asn: z.number(),
        state: z.string(),
        since: time,
        routes: z.number(),
        bfd: z.string().optional(),
        lastError: z.object({ message: z.string(), time }).optional(),
      }),
    )
    .optional(),
  offload: offloadStatusSchema.optional(),
  etcd: z
    .object({
      key: z.string(),
      connected: z.boolean(),
      revision: z.number(),
      refusedRevision: z.number().optional(),
    })
    .optional(),
  drained: z.array(drainedSchema),
  vips: z.array(vip),
  backendCounts: z.object({ all: z.number(), down: z.number() }),
  backends: z.array(backend).describe('Up to the limit. Those that are down or drained come first'),
});

export type BackendStatus = z.output<typeof backend>;
export type VipStatus = z.output<typeof vip>;
export type VipDetail = z.output<typeof vipDetailSchema>;
export type Status = z.output<typeof statusSchema>;

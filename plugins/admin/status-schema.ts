// The shapes of the API's answers. The types and the OpenAPI description both come from here.
import { type Readout, z } from 'maglev-lb';

const time = z.number().describe('Milliseconds since 1970');
const traffic = { packets: z.number(), bytes: z.number().describe('Of the IP packets, without the tunnel') };

export const drainedSchema = z.object({ name: z.string(), address: z.string(), since: time });

export const HEALTHS = ['up', 'down', 'pending', 'unchecked'] as const;
export const BACKEND_STATES = ['serving', 'unreachable', 'down', 'drained', 'pending', 'left-out'] as const;
export const VIP_STATES = ['serving', 'pending', 'fallback', 'down'] as const;

const backend = z.object({
  name: z.string(),
  address: z.string(),
  state: z.enum(BACKEND_STATES).describe('"serving" if it takes new flows, or else why it does not'),
  health: z.enum(HEALTHS).describe('"down" if it fails a check, or no packet can reach it'),
  reason: z.string().optional().describe('Why it is down or left out, or why its check cannot run'),
  check: z.object({ type: z.string(), port: z.number() }).optional().describe('The one that gave the reason'),
  since: time.optional().describe("When its checks' result last changed, in milliseconds since 1970"),
  drained: z.boolean().describe('By this API. A weight of 0 shows in "state" alone'),
  ...traffic,
});

const vip = z.object({
  name: z.string(),
  address: z.string(),
  service: z.string().describe('Protocols and ports, such as "tcp 80,443"'),
  state: z.string(),
  reason: z.string().optional().describe('Why its state is not "serving"'),
  warning: z.string().optional().describe("What may keep clients' packets from arriving"),
  backends: z.number(),
  serving: z.number().describe('Backends that take new flows'),
  up: z.number().optional().describe('Backends that are up, if some that take new flows are not'),
  ...traffic,
});

export const vipDetailSchema = vip.extend({
  time,
  members: z
    .array(backend.extend({ weight: z.number(), share: z.number().describe('Of new flows, from 0 to 1') }))
    .describe('Those that take no new flows come first. Health is for this VIP, and traffic for all'),
});

const ownStatus = z.object({
  host: z.string(),
  sources: z.array(z.string()).describe('The addresses that its tunnels come from'),
  version: z.string(),
  shard: z.string().optional(),
  time,
  uptimeSeconds: z.number(),
  forwarding: z.boolean(),
  state: z
    .enum(['starting', 'forwarding', 'not-forwarding', 'stopping'])
    .describe('/healthz gives 200 for "forwarding" alone'),
  reason: z.string().optional().describe('Why its state is not "forwarding"'),
  access: z.enum(['full', 'read-only']).optional().describe('Which token this request carried'),
  generation: z.number(),
  failedRebuild: z
    .object({ message: z.string(), since: time })
    .optional()
    .describe('A new generation keeps failing, so changes of health and drains wait'),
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
  dropped: z.array(
    z.object({
      reason: z.string(),
      help: z.string(),
      packets: z.number(),
      harmless: z.literal(true).optional().describe("No client's packet was lost"),
    }),
  ),
  port: z.object({ missed: z.number(), errors: z.number() }),
  threads: z.array(z.object({ cpu: z.number(), busySeconds: z.number() })),
  plugins: z.array(z.string()),
  pipeline: z.array(
    z.object({ stage: z.string(), taps: z.array(z.object({ plugin: z.string(), name: z.string() })) }),
  ),
  drained: z.array(drainedSchema),
  vips: z.array(vip),
  backendCounts: z
    .object({ all: z.number(), down: z.number(), unreachable: z.number(), drained: z.number() })
    .describe('Those that are unreachable count as down too'),
  backends: z
    .array(
      backend.extend({
        vips: z
          .array(z.string())
          .optional()
          .describe('With a search: up to 10 VIPs under which it was found'),
        vipCount: z.number().optional().describe('How many such VIPs there are'),
      }),
    )
    .describe(
      'Up to the limit, and with a search only those found. Those that are down or drained come first',
    ),
  found: z
    .object({ vips: z.array(z.string()), backends: z.number() })
    .optional()
    .describe('With a search: the names of the VIPs, and the number of backends'),
});

/** It lets the plugins' sections through. */
export const statusSchema = ownStatus.loose();

export type BackendStatus = z.output<typeof backend>;
export type VipStatus = z.output<typeof vip>;
export type VipDetail = z.output<typeof vipDetailSchema>;
/** Each plugin's section is beside these fields, under the plugin's name. */
export interface Status extends z.output<typeof ownStatus> {
  /** A balancer of the first release gives none. */
  panels?: ReturnType<Readout['panels']>;
}

/** A plugin of such a name has no section, since every client relies on the field. */
export function isOwnField(name: string): boolean {
  return name === 'panels' || Object.hasOwn(ownStatus.shape, name);
}

/** The shapes with what the plugins of one balancer have declared. */
export function schemasWith({ sections, panel, vipStates }: ReturnType<Readout['declared']>) {
  const state = z.enum([...VIP_STATES, ...vipStates]);
  const added = [...sections]
    .filter(([name]) => !isOwnField(name))
    .map(([name, schema = z.unknown()]) => [name, schema.optional()] as const);
  return {
    vipDetail: vipDetailSchema.extend({ state }),
    status: ownStatus.extend({
      vips: z.array(vip.extend({ state })),
      panels: z.array(panel).describe('What the dashboard and "maglev status" show for each plugin'),
      ...Object.fromEntries(added),
    }),
  };
}

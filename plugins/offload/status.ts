import { z } from 'maglev-lb';

const entries = z.object({ host: z.number(), ecmp: z.number(), tunnel: z.number() });

export const offloadStatusSchema = z.object({
  switches: z.array(
    z.object({
      name: z.string(),
      address: z.string(),
      state: z.enum(['unreachable', 'following', 'leading']).describe('The leader holds the lease.'),
      error: z.string().optional(),
      bgp: z.string().describe("The state of our session with the switch's routing daemon."),
      used: entries,
      tables: entries,
    }),
  ),
  vips: z.array(
    z.object({
      name: z.string(),
      state: z.enum(['software', 'offloaded', 'leaving', 'learning']),
      assigned: z.string().optional().describe('The switch that the config names.'),
      switch: z.string().optional().describe('The switch that has its rules.'),
      reason: z.string().optional().describe('Why it is not offloaded.'),
      packets: z.number().optional().describe('What that switch has counted since it got the rules.'),
      bytes: z.number().optional(),
    }),
  ),
});

/** Plain data, fit for JSON. `vips` has those that have opted in. */
export type OffloadStatus = z.output<typeof offloadStatusSchema>;

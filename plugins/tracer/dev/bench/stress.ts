// Marks for the soak and overload benchmarks. They ask for a report to the router, whole and in fragments.

import type { PluginLoad } from '../../../../dev/bench/stress/plugin-loads.ts';
import { inBothFamilies, ROUTER } from '../../../../dev/bench/stress/traffic.ts';
import { parseAddress } from '../../../../platform/address.ts';
import { markedFrames } from '../../fixtures.ts';

const REPORT_PORT = 7000;

export const load: PluginLoad = {
  options: { receivers: [ROUTER[4]] },
  traffic: inBothFamilies(({ from, to, sourcePort }, n) => {
    const flow = {
      from: parseAddress(from),
      to: parseAddress(to),
      sourcePort,
      port: 53,
      protocol: 'udp' as const,
    };
    const mark = { id: `${n + 1}`.padStart(32, '0'), receiver: parseAddress(ROUTER[4]), port: REPORT_PORT };
    return markedFrames(flow, { mark, fragments: n % 2 === 1 });
  }),
  handled: 'tracer.marked',
  limited: 'tracer.skipped',
};

import type { FuzzPart } from '../../../../dev/fuzz/plugin-parts.ts';
import { offload } from '../../index.ts';

export const part: FuzzPart = {
  targets: {
    openflow: { covers: /^plugins\/offload\/ovs\/openflow\.ts/, shortRun: { executions: 2000, share: 0.3 } },
  },
  packets: {
    covers: /^plugins\/offload\/(select|hash)/,
    plugins: [offload({})],
    vips: { switched: { offload: true } },
  },
};

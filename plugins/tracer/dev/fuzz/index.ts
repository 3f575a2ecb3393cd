import type { Ends, FuzzPart } from '../../../../dev/fuzz/plugin-parts.ts';
import { parseAddress } from '../../../../platform/address.ts';
import { gre } from '../../../../platform/packets.ts';
import { fiveTupleSchema } from '../../../inspect/flow.ts';
import { markedFrames } from '../../fixtures.ts';
import { tracer } from '../../index.ts';

function marked(flow: Ends['flow'], asFragments: boolean): Buffer[] {
  const mark = { id: 'ab'.repeat(16), receiver: parseAddress('127.0.0.1'), port: 9 };
  return markedFrames(fiveTupleSchema.parse({ ...flow, port: 80 }), { mark, fragments: asFragments });
}

export const part: FuzzPart = {
  targets: {
    tracer: {
      covers: /^plugins\/tracer\/(wire|commands\/path)\.ts/,
      shortRun: { executions: 500, share: 0.8 },
    },
  },
  packets: {
    // Only a mark turns on the observers that follow a packet.
    covers: /^(plugins\/(tracer\/spotter|inspect\/follower)|core\/forward\/observers)/,
    plugins: [tracer({ receivers: '127.0.0.1' })],
    traffic: ({ flow, tunnel }) => [
      [...marked(flow, false), ...marked(flow, true).toReversed(), gre(marked(flow, false)[0], tunnel)],
    ],
  },
};

import { defineKey, definePlugin, schemas, z } from 'maglev-lb';
import { takeMessages } from './dispatch.ts';
import { doctor } from './doctor.ts';
import { fitPackets } from './fit.ts';
import { createIds } from './message.ts';
import { buildOwnAddresses, reportNarrowTunnels } from './narrow-tunnel.ts';
import { TokenBucket } from './token-bucket.ts';
import { createTooBig } from './too-big.ts';

const MOST_ANSWERS = 1_000_000;

/** Answers a second, and at once, on each packet thread. A rate of 0 sends none. */
const limit = z
  .strictObject({
    rate: schemas.integer(0, MOST_ANSWERS).default(1000),
    burst: schemas.integer(1, MOST_ANSWERS).default(100),
  })
  .prefault({});
const options = z.strictObject({ tooBig: limit, ping: limit });
type Limits = z.output<typeof options>;
const limits = defineKey<Limits>('icmp');

/** Path MTU discovery in both directions, errors to their flow's backend, and ping. */
export const icmp = definePlugin({
  name: 'icmp',
  doctor,
  options,
  reloadable: true,
  control(controller) {
    controller.hooks.build.tap('icmp', (build) => {
      build.set(limits, controller.optionsIn(build.config));
      buildOwnAddresses(build);
    });
    return !controller.live;
  },
  forward(pipeline, _options, isOffline) {
    const nextId = createIds(isOffline, pipeline);
    const errors = new TokenBucket(pipeline.clock);
    const pings = new TokenBucket(pipeline.clock);
    pipeline.hooks.generation.tap('icmp', (generation) => {
      const { tooBig, ping } = generation.get(limits) as Limits;
      errors.setLimit(tooBig);
      pings.setLimit(ping);
    });
    takeMessages(pipeline, pings, nextId);
    const answer = createTooBig(pipeline, errors, nextId);
    fitPackets(pipeline, answer);
    reportNarrowTunnels(pipeline, answer);
  },
});

import { defineKey, definePlugin, Flag, NONE, type Pipeline, Stage, schemas, z } from '../../core/index.ts';
import { fitPackets } from './fit.ts';
import { Icmp4Type, Icmp6Type, IcmpField, icmpProtocol, isErrorType } from './message.ts';
import { createEcho } from './ping.ts';
import { createRelay } from './relay.ts';
import { TokenBucket } from './token-bucket.ts';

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

function takeMessages(pipeline: Pipeline, pings: TokenBucket): void {
  const { batch } = pipeline;
  const { bytes, network, transport, ipLength, family, protocol, flags, vip, backend } = batch;
  const badMessage = pipeline.dropReason('icmp-bad-message', 'Cut short, or an echo with a wrong checksum');
  const otherType = pipeline.dropReason('icmp-other-type', 'Neither an echo request nor an error of a flow');
  const echo = createEcho(pipeline, pings);
  const relay = createRelay(pipeline);

  function take(i: number): void {
    const type = bytes[transport[i] + IcmpField.type];
    if (network[i] + ipLength[i] - transport[i] < IcmpField.body) batch.drop(i, badMessage);
    else if (isErrorType(family[i], type)) relay(i);
    else if (type === (family[i] === 4 ? Icmp4Type.echo : Icmp6Type.echo)) echo(i);
    else batch.drop(i, otherType);
  }

  pipeline.hooks.classify.tap({ name: 'icmp', stage: Stage.admit - 20 }, () => {
    if (!batch.any(Flag.unmatched)) return;
    const { size } = batch;
    for (let i = 0; i < size; i++) {
      if ((flags[i] & (Flag.unmatched | Flag.fragment)) !== Flag.unmatched) continue;
      if (protocol[i] === icmpProtocol(family[i]) && vip[i] === NONE && backend[i] === NONE) take(i);
    }
  });
}

/** Path MTU discovery in both directions, errors to their flow's backend, and ping. */
export const icmp = definePlugin({
  name: 'icmp',
  options,
  reloadable: true,
  control(controller) {
    controller.hooks.build.tap('icmp', (build) => build.set(limits, controller.optionsIn(build.config)));
  },
  forward(pipeline) {
    const errors = new TokenBucket(pipeline.clock);
    const pings = new TokenBucket(pipeline.clock);
    pipeline.hooks.generation.tap('icmp', (generation) => {
      const { tooBig, ping } = generation.get(limits) as Limits;
      errors.setLimit(tooBig);
      pings.setLimit(ping);
    });
    takeMessages(pipeline, pings);
    fitPackets(pipeline, errors);
  },
});

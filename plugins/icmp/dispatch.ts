// Sorts the ICMP messages that come to a VIP's address.
import { Flag, NONE, type Pipeline, Stage } from 'maglev-lb';
import { Icmp4Type, Icmp6Type, IcmpField, icmpProtocol, isErrorType, type NextId } from './message.ts';
import { createEcho } from './ping.ts';
import { createRelay } from './relay.ts';
import type { TokenBucket } from './token-bucket.ts';

export function takeMessages(pipeline: Pipeline, pings: TokenBucket, nextId: NextId): void {
  const { batch } = pipeline;
  const { bytes, network, transport, ipLength, family, protocol, flags, vip, backend } = batch;
  const badMessage = pipeline.dropReason('icmp-bad-message', 'Cut short, or a wrong checksum or MTU');
  const otherType = pipeline.dropReason('icmp-other-type', 'Neither an echo request nor an error of a flow');
  const echo = createEcho(pipeline, pings, nextId);
  const relay = createRelay(pipeline);

  function take(i: number): void {
    if (network[i] + ipLength[i] - transport[i] < IcmpField.body) {
      batch.drop(i, badMessage);
      return;
    }
    const type = bytes[transport[i] + IcmpField.type];
    if (isErrorType(family[i], type)) relay(i);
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

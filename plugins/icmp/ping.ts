import type { Pipeline } from 'maglev-lb';
import {
  addressAnswer,
  Icmp4Type,
  Icmp6Type,
  IcmpField,
  isUnicast,
  messageSum,
  type NextId,
} from './message.ts';
import type { TokenBucket } from './token-bucket.ts';

/** The traffic class without ECN. */
const DSCP = 0xfc;

/** Returns a function that turns an echo request into its reply, in its own buffer. */
export function createEcho(pipeline: Pipeline, bucket: TokenBucket, nextId: NextId): (i: number) => void {
  const { batch } = pipeline;
  const { bytes, view, offset, length, network, transport, ipLength, family } = batch;
  const answered = pipeline.counter('pings-answered', 'Echo requests that were answered');
  const limited = pipeline.dropReason('ping-limited', 'An echo request past the rate limit');
  const badSource = pipeline.dropReason('icmp-bad-source', 'An echo request from or to no single host');
  const badMessage = pipeline.dropReason('icmp-bad-message');

  return (i) => {
    const at = transport[i];
    const end = network[i] + ipLength[i];
    if (!pipeline.verify(i)) return;
    if (!isUnicast(batch, i)) batch.drop(i, badSource);
    else if (!bucket.take()) batch.drop(i, limited);
    else if (messageSum(view, family[i], network[i], at, end - at) !== 0xffff) batch.drop(i, badMessage);
    else {
      const dscp = (view.getUint16(network[i]) >> (family[i] === 4 ? 0 : 4)) & DSCP;
      bytes[at + IcmpField.type] = family[i] === 4 ? Icmp4Type.echoReply : Icmp6Type.echoReply;
      bytes[at + IcmpField.code] = 0;
      offset[i] = addressAnswer(batch, i, at, end - at, dscp, nextId);
      length[i] = end - offset[i];
      answered.add(1);
      if (pipeline.parse(i)) pipeline.route(i);
    }
  };
}

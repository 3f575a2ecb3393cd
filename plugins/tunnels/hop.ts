import { type Batch, type DropReason, Ipv4Field, Ipv6Field, type Pipeline } from 'maglev-lb';

export function declareExpiry(pipeline: Pipeline): DropReason {
  return pipeline.dropReason('ttl-expired', 'Out of hops, as in a loop between balancers');
}

/** Takes one from the packet's TTL or hop limit. Returns false if the packet may go no further. */
export function spendHop({ bytes, view, family, network }: Batch, i: number): boolean {
  const field = network[i] + (family[i] === 4 ? Ipv4Field.ttl : Ipv6Field.hopLimit);
  if (bytes[field] <= 1) return false;
  bytes[field]--;
  if (family[i] === 4) {
    // RFC 1624, equation 3: the TTL is the high byte of its word, so the sum falls by 0x100.
    const sum = (view.getUint16(network[i] + Ipv4Field.checksum) ^ 0xffff) + (0x100 ^ 0xffff);
    view.setUint16(network[i] + Ipv4Field.checksum, ~(sum + (sum >> 16)));
  }
  return true;
}

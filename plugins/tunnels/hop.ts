import { type Batch, type DropReason, Ipv4Field, Ipv6Field, type Pipeline, updateChecksum } from 'maglev-lb';

export function declareExpiry(pipeline: Pipeline): DropReason {
  return pipeline.dropReason('ttl-expired', 'Out of hops, as in a loop between balancers');
}

/** Takes one from the packet's TTL or hop limit. Returns false if the packet may go no further. */
export function spendHop({ bytes, view, family, network }: Batch, i: number): boolean {
  const field = network[i] + (family[i] === 4 ? Ipv4Field.ttl : Ipv6Field.hopLimit);
  if (bytes[field] <= 1) return false;
  bytes[field]--;
  // The TTL is the high byte of its word, so that word has fallen by 0x100.
  if (family[i] === 4) updateChecksum(view, network[i] + Ipv4Field.checksum, 0x100, 0);
  return true;
}

// The BGP identifier. RFC 6286 allows any but 0, yet some routers still want one that could be a host's address.
import { createHash } from 'node:crypto';
import type { Address } from 'maglev-lb';

const LOOPBACK = 127;
const FIRST_MULTICAST = 224;

/** The identifier that is written as this IPv4 address. */
export function routerIdOf({ bytes }: Address): number {
  return Buffer.from(bytes).readUInt32BE();
}

/**
 * The first IPv4 address below 224.0.0.0, or else a hash of the first address. The last four bytes of an IPv6
 * address would not do: machines on different subnets often share them.
 */
export function defaultRouterId(own: readonly Address[]): number {
  const ipv4 = own.find(({ family, bytes }) => family === 4 && bytes[0] < FIRST_MULTICAST);
  if (ipv4) return routerIdOf(ipv4);
  const id = createHash('sha256').update(own[0].bytes).digest();
  // The first byte is from 1 to 223, and never 127.
  const first = 1 + (id.readUInt32BE(4) % (FIRST_MULTICAST - 2));
  id[0] = first < LOOPBACK ? first : first + 1;
  return id.readUInt32BE();
}

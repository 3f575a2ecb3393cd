// Where the kernel itself would send each destination. The port's own routes do not show a better route by
// another interface, and reading every route of the host would cost too much on one that holds a full table.
import type { Address } from '../core/address.ts';
import { linkName } from './interfaces.ts';
import { ignoring, request, uint32 } from './netlink.ts';
import type { Path } from './route-table.ts';
import { lookUpRoute, RTN_LOCAL, TABLE_MAIN } from './routes.ts';

const RTM_GETLINK = 18;

/** Why packets for a destination must not leave by the port. */
export interface Detour {
  readonly reason: string;
  /** The destination is this host, so that no choice of next hop helps. */
  readonly isLocal: boolean;
}

function interfaceName(index: number): string {
  const query = [uint32(0), uint32(index), uint32(0), uint32(0)];
  const body = ignoring(['ENODEV'], () => request(RTM_GETLINK, 0, ...query))?.[0].body;
  return body ? linkName(body) : 'another interface';
}

/** `own` is the best route there by the port. */
export function findDetour(
  destination: Address,
  port: { readonly name: string; readonly index: number },
  own: Path | undefined,
): Detour | undefined {
  const route = lookUpRoute(destination);
  const isLoopback = destination.family === 4 ? destination.bytes[0] === 127 : destination.text === '::1';
  if (isLoopback || (route !== 'refused' && route?.type === RTN_LOCAL))
    return {
      reason: 'it is an address of this host, and the balancer sends only to other hosts',
      isLocal: true,
    };
  // A route in a table of its own is the operator's choice for this interface, whatever the main table says.
  if (!route || (own && own.table !== TABLE_MAIN)) return undefined;
  if (route === 'refused') return { reason: 'a route of this host refuses it', isLocal: false };
  const [hop] = route.hops;
  if (!hop || route.hops.some(({ index }) => index === port.index)) return undefined;
  // An equal route is a second way, such as the default route of a management link.
  if (own && own.prefix.length >= route.prefix.length) return undefined;
  const other = interfaceName(hop.index);
  return {
    reason: `its route (${route.prefix.text}) leaves by ${other}, and the port is ${port.name}`,
    isLocal: false,
  };
}

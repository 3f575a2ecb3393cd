import type { Address } from '../address.ts';
import { attribute, ignoring, request, uint32 } from './netlink.ts';
import { RTN_UNICAST } from './routes.ts';
import { domainOf } from './socket.ts';

const RTM_GETROUTE = 26;
const RTA_DST = 1;
const RTA_MARK = 16;
/** In `struct rtmsg`. */
const ROUTE_TYPE = 7;
/** What the kernel answers for no route, and for one that is unreachable, prohibited or a black hole. */
const NO_ROUTE = ['ENETUNREACH', 'EHOSTUNREACH', 'EACCES', 'EINVAL'];

/** Whether the host itself gets what a socket with this mark sends to an address, as by any local route. */
export function staysOnHost({ family, bytes }: Address, mark: number): boolean {
  const header = Buffer.of(domainOf(family), 8 * bytes.length, 0, 0, 0, 0, 0, 0);
  const query = [header, uint32(0), attribute(RTA_DST, bytes), attribute(RTA_MARK, mark)];
  const [answer] = ignoring(NO_ROUTE, () => request(RTM_GETROUTE, 0, ...query)) ?? [];
  return answer !== undefined && answer.body[ROUTE_TYPE] !== RTN_UNICAST;
}

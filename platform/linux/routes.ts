// Reads and changes the kernel's routes.
import { type Address, addressFromBytes, type Family, type Prefix } from '../address.ts';
import { SCOPE_HOST } from './interfaces.ts';
import {
  type Attributes,
  align,
  attribute,
  dump,
  familyOf,
  ignoring,
  type Message,
  NLM_F_CREATE,
  readAttributes,
  request,
  uint32,
} from './netlink.ts';
import { domainOf } from './socket.ts';
import { codeOf } from './system.ts';

export const RTM_NEWROUTE = 24;
export const RTM_DELROUTE = 25;
const RTM_GETROUTE = 26;
const RTM_GETNEXTHOP = 106;

export const RTN_UNICAST = 1;
export const RTN_LOCAL = 2;
export const RTN_BLACKHOLE = 6;
export const TABLE_MAIN = 254;
export const TABLE_LOCAL = 255;
/** Marks our routes and rules. iproute2 gives the number to no one. */
export const OUR_PROTOCOL = 77;

const ROUTE_HEADER = 12;
const RTA_DST = 1;
const RTA_OIF = 4;
const RTA_GATEWAY = 5;
const RTA_PRIORITY = 6;
const RTA_METRICS = 8;
const RTA_MULTIPATH = 9;
const RTA_TABLE = 15;
const RTA_VIA = 18;
const RTA_ENCAP = 22;
const RTA_NH_ID = 30;
const RTAX_MTU = 2;
const RTM_F_CLONED = 0x200;
const RTM_F_FIB_MATCH = 0x2000;
const RTNH_F_DEAD = 1;

const HOP_HEADER = 8;
const NHA_ID = 1;
const NHA_GROUP = 2;
const NHA_OIF = 5;
const NHA_GATEWAY = 6;
const NHA_ENCAP = 8;

export interface Hop {
  /** Of the interface that it leaves by. */
  readonly index: number;
  /** Undefined where the destination is on the link. */
  readonly gateway: Address | undefined;
  readonly weight: number;
}

export interface Route {
  readonly prefix: Prefix;
  readonly type: number;
  readonly table: number;
  readonly metric: number;
  /** Set if it has one of its own. */
  readonly mtu: number | undefined;
  /** Whether it applies only to some sources or some types of service. */
  readonly conditional: boolean;
  /** Without those that are dead or that add a tunnel header. */
  readonly hops: readonly Hop[];
  /** The id of a nexthop object, which then overrides `hops`. */
  readonly nexthop: number | undefined;
}

function readHop(attributes: Attributes, index: number, flags: number, weight: number): Hop[] {
  if (flags & RTNH_F_DEAD || attributes.has(RTA_ENCAP)) return [];
  const gateway = attributes.get(RTA_GATEWAY) ?? attributes.get(RTA_VIA)?.subarray(2);
  return [{ index, gateway: gateway && addressFromBytes(gateway), weight }];
}

function readMultipath(bytes: Buffer): Hop[] {
  const hops: Hop[] = [];
  for (let at = 0; at + HOP_HEADER <= bytes.length; ) {
    const hop = bytes.subarray(at, at + Math.max(HOP_HEADER, bytes.readUInt16LE(at)));
    hops.push(...readHop(readAttributes(hop, HOP_HEADER), hop.readUInt32LE(4), hop[2], hop[3] + 1));
    at += align(hop.length);
  }
  return hops;
}

/** Undefined for what is not an IP route, and for the kernel's cached exceptions. */
export function readRoute({ body }: Message): Route | undefined {
  const [domain, length, sourceLength, tos, table, , , type] = body;
  const family = familyOf(domain);
  const flags = body.readUInt32LE(8);
  if (!family || flags & RTM_F_CLONED) return undefined;
  const attributes = readAttributes(body, ROUTE_HEADER);
  const number = (key: number): number | undefined => attributes.get(key)?.readUInt32LE();
  const address = addressFromBytes(attributes.get(RTA_DST) ?? new Uint8Array(family === 4 ? 4 : 16));
  const multipath = attributes.get(RTA_MULTIPATH);
  const metrics = attributes.get(RTA_METRICS);
  return {
    prefix: { address, length, text: `${address.text}/${length}` },
    type,
    table: number(RTA_TABLE) ?? table,
    metric: number(RTA_PRIORITY) ?? 0,
    mtu: (metrics && readAttributes(metrics, 0).get(RTAX_MTU)?.readUInt32LE()) || undefined,
    conditional: sourceLength !== 0 || tos !== 0,
    hops: multipath ? readMultipath(multipath) : readHop(attributes, number(RTA_OIF) ?? 0, flags, 1),
    nexthop: number(RTA_NH_ID),
  };
}

/** The route that this host's own packets would take. `refused` is a blackhole, unreachable or prohibit route. */
export function lookUpRoute({ family, bytes }: Address): Route | 'refused' | undefined {
  const header = [Buffer.of(domainOf(family), 8 * bytes.length, 0, 0, 0, 0, 0, 0), uint32(RTM_F_FIB_MATCH)];
  try {
    return readRoute(request(RTM_GETROUTE, 0, ...header, attribute(RTA_DST, bytes))[0]);
  } catch (error) {
    return ['EINVAL', 'EHOSTUNREACH', 'EACCES'].includes(codeOf(error) ?? '') ? 'refused' : undefined;
  }
}

function* dumpRoutes(filter: Buffer): Generator<Route> {
  for (const family of [4, 6] satisfies Family[]) {
    const header = Buffer.concat([Buffer.of(domainOf(family))], ROUTE_HEADER);
    try {
      for (const message of dump(RTM_GETROUTE, header, filter)) {
        const route = readRoute(message);
        // A kernel without IPv6 answers for it with the other families.
        if (route?.prefix.address.family === family) yield route;
      }
    } catch (error) {
      // There is no such table or interface.
      if (codeOf(error) !== 'ENOENT' && codeOf(error) !== 'ENODEV') throw error;
    }
  }
}

export function* routesInTable(table: number): Generator<Route> {
  for (const route of dumpRoutes(attribute(RTA_TABLE, table))) if (route.table === table) yield route;
}

/** The hops of each nexthop object, by its id. */
function readNexthops(): Map<number, Hop[]> {
  const messages = ignoring(['ENOTSUP', 'EINVAL'], () => [...dump(RTM_GETNEXTHOP, Buffer.alloc(HOP_HEADER))]);
  const hops = new Map<number, Hop[]>();
  const groups = new Map<number, Buffer>();
  for (const { body } of messages ?? []) {
    const attributes = readAttributes(body, HOP_HEADER);
    const [id, index] = [NHA_ID, NHA_OIF].map((key) => attributes.get(key)?.readUInt32LE() ?? 0);
    const gateway = attributes.get(NHA_GATEWAY);
    const members = attributes.get(NHA_GROUP);
    if (members) groups.set(id, members);
    else if (attributes.has(NHA_ENCAP)) hops.set(id, []);
    else hops.set(id, [{ index, gateway: gateway && addressFromBytes(gateway), weight: 1 }]);
  }
  for (const [id, members] of groups) {
    const group: Hop[] = [];
    for (let at = 0; at < members.length; at += 8) {
      const weight = members.readUInt16LE(at + 4) + 1;
      for (const hop of hops.get(members.readUInt32LE(at)) ?? []) group.push({ ...hop, weight });
    }
    hops.set(id, group);
  }
  return hops;
}

/** The unicast routes of all tables that leave by an interface, each with only its hops on that one. */
export function* routesVia(index: number): Generator<Route> {
  let nexthops: Map<number, Hop[]> | undefined;
  for (const route of dumpRoutes(attribute(RTA_OIF, index))) {
    if (route.nexthop) nexthops ??= readNexthops();
    const all = nexthops?.get(route.nexthop ?? 0) ?? route.hops;
    const hops = all.filter((hop) => hop.index === index);
    if (route.type === RTN_UNICAST && hops.length > 0) yield { ...route, hops };
  }
}

/** A route with no gateway. */
export interface SpecialRoute {
  readonly prefix: Prefix;
  readonly type: number;
  readonly table: number;
  readonly index?: number;
}

function describe({ prefix, type, table, index }: SpecialRoute): Buffer[] {
  const scope = type === RTN_LOCAL ? SCOPE_HOST : 0;
  return [
    Buffer.of(domainOf(prefix.address.family), prefix.length, 0, 0, 0, OUR_PROTOCOL, scope, type),
    uint32(0),
    attribute(RTA_DST, prefix.address.bytes),
    attribute(RTA_TABLE, table),
    ...(index ? [attribute(RTA_OIF, index)] : []),
  ];
}

export function addRoute(route: SpecialRoute): void {
  ignoring(['EEXIST'], () => request(RTM_NEWROUTE, NLM_F_CREATE, ...describe(route)));
}

export function deleteRoute(route: SpecialRoute): void {
  ignoring(['ESRCH'], () => request(RTM_DELROUTE, 0, ...describe(route)));
}

/** Above the metrics that DHCP clients and router advertisements give. */
const LAST_RESORT = 4096;

/** Adds a default route that yields to any other of the host's, so that a management link keeps its traffic. */
export function addDefaultRoute(index: number, gateway: Address): void {
  const header = Buffer.of(
    domainOf(gateway.family),
    0,
    0,
    0,
    TABLE_MAIN,
    OUR_PROTOCOL,
    0,
    RTN_UNICAST,
    0,
    0,
    0,
    0,
  );
  const hop = [
    attribute(RTA_OIF, index),
    attribute(RTA_GATEWAY, gateway.bytes),
    attribute(RTA_PRIORITY, LAST_RESORT + index),
  ];
  ignoring(['EEXIST'], () => request(RTM_NEWROUTE, NLM_F_CREATE, header, ...hop));
}

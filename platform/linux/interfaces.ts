import { type Address, addressFromBytes } from '../address.ts';
import { UserError } from '../errors.ts';
import {
  attribute,
  dump,
  familyOf,
  ignoring,
  NLM_F_CREATE,
  readAttributes,
  readString,
  request,
  Subscription,
  uint32,
} from './netlink.ts';
import { AF_INET, domainOf, SOCK_DGRAM, Socket } from './socket.ts';
import { system } from './system.ts';

export const RTM_NEWLINK = 16;
export const RTM_DELLINK = 17;
export const RTM_NEWADDR = 20;
export const RTM_DELADDR = 21;
export const RTM_GETLINK = 18;
const RTM_GETADDR = 22;

export const LINK_HEADER = 16;
const IFLA_ADDRESS = 1;
export const IFLA_IFNAME = 3;
const IFLA_MTU = 4;
const IFLA_AF_SPEC = 26;
const IFLA_INET_CONF = 1;
const IPV4_DEVCONF_RP_FILTER = 8;
const IFF_UP = 1;
const IFF_LOWER_UP = 0x10000;
const LONGEST_NAME = 15;

const RTNLGRP_IPV4_IFADDR = 5;
const RTNLGRP_IPV6_IFADDR = 9;
const ADDRESS_HEADER = 8;
const IFA_ADDRESS = 1;
const IFA_LOCAL = 2;
/** For IPv6, the same bit marks a temporary address. */
const IFA_F_SECONDARY = 0x01;
const IFA_F_NODAD = 0x02;
const IFA_F_DADFAILED = 0x08;
const IFA_F_DEPRECATED = 0x20;
const IFA_F_TENTATIVE = 0x40;
const SCOPE_GLOBAL = 0;
export const SCOPE_HOST = 254;

const SIOCETHTOOL = 0x8946;
const ETHTOOL_GGRO = 0x2b;

export interface NetworkInterface {
  readonly name: string;
  readonly index: number;
  /** Empty if the interface has none. */
  readonly mac: Uint8Array;
  readonly mtu: number;
  /** Switched on, and with a carrier. */
  readonly up: boolean;
  /** Those of global scope that are ready for use, primary ones first. */
  readonly addresses: Address[];
  /** Whether the kernel merges received segments. */
  readonly gro: boolean;
}

export interface LocalAddress {
  /** Of its interface. */
  readonly index: number;
  readonly address: Address;
  /** The kernel's `RT_SCOPE_` number: 0 for a global address. */
  readonly scope: number;
  /** The low eight of the kernel's `IFA_F_` bits. */
  readonly flags: number;
}

/** The addresses of every interface. */
export function* localAddresses(): Generator<LocalAddress> {
  for (const { body } of dump(RTM_GETADDR, Buffer.alloc(ADDRESS_HEADER))) {
    const attributes = readAttributes(body, ADDRESS_HEADER);
    // On a point-to-point link, IFA_ADDRESS is the peer's.
    const bytes = attributes.get(IFA_LOCAL) ?? attributes.get(IFA_ADDRESS);
    if (!bytes || !familyOf(body[0])) continue;
    yield { index: body.readUInt32LE(4), address: addressFromBytes(bytes), flags: body[2], scope: body[3] };
  }
}

/** Calls back when `localAddresses` may have changed, until the function that it returns is called. */
export function watchLocalAddresses(onChange: () => void): () => void {
  const notify = (): void => onChange();
  const subscription = new Subscription([RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV6_IFADDR], notify, notify);
  return () => subscription.close();
}

function usableAddresses(index: number): Address[] {
  const rank = ({ flags }: LocalAddress): number => flags & (IFA_F_SECONDARY | IFA_F_DEPRECATED);
  const usable = [...localAddresses()]
    .filter((local) => local.index === index && local.scope === SCOPE_GLOBAL)
    .filter(({ flags }) => !(flags & (IFA_F_TENTATIVE | IFA_F_DADFAILED)))
    .sort((a, b) => rank(a) - rank(b));
  return [...new Map(usable.map(({ address }) => [address.text, address])).values()];
}

/** An ethtool structure of so many 32-bit words. It stays as it was sent if the driver has no answer. */
export function askEthtool(name: string, command: number, words: number, argument = 0): Uint32Array {
  const socket = new Socket(AF_INET, SOCK_DGRAM);
  const query = new Uint32Array(words).fill(command, 0, 1).fill(argument, 1, 2);
  try {
    ignoring(['ENODEV', 'ENOTSUP'], () => system().ioctl(socket.fd, SIOCETHTOOL, query, name));
    return query;
  } finally {
    socket.close();
  }
}

export function linkName(body: Buffer): string {
  return readString(readAttributes(body, LINK_HEADER).get(IFLA_IFNAME));
}

/** As `readInterface`, but undefined for an interface that does not exist. */
export function findInterface(name: string): NetworkInterface | undefined {
  if (name === '' || name.includes('\0') || Buffer.byteLength(name) > LONGEST_NAME) return undefined;
  const query = [Buffer.alloc(LINK_HEADER), attribute(IFLA_IFNAME, name)];
  const body = ignoring(['ENODEV'], () => request(RTM_GETLINK, 0, ...query))?.[0].body;
  // The kernel would take the alias "eth0:1" to mean eth0.
  if (!body || name.includes(':')) return undefined;
  const attributes = readAttributes(body, LINK_HEADER);
  const index = body.readUInt32LE(4);
  return {
    name,
    index,
    mac: Uint8Array.from(attributes.get(IFLA_ADDRESS) ?? []),
    mtu: attributes.get(IFLA_MTU)?.readUInt32LE() ?? 0,
    up: (body.readUInt32LE(8) & IFF_LOWER_UP) !== 0,
    addresses: usableAddresses(index),
    gro: askEthtool(name, ETHTOOL_GGRO, 2)[1] !== 0,
  };
}

export function readInterface(name: string): NetworkInterface {
  const link = findInterface(name);
  if (link) return link;
  const names = new Set([...dump(RTM_GETLINK, Buffer.alloc(LINK_HEADER))].map(({ body }) => linkName(body)));
  throw new UserError(
    `There is no interface named ${JSON.stringify(name)}. Use one of: ${[...names].join(', ')}`,
  );
}

function changeLink(index: number, flags: number, ...attributes: Buffer[]): void {
  request(RTM_NEWLINK, 0, uint32(0), uint32(index), uint32(flags), uint32(flags), ...attributes);
}

export function bringUp(index: number): void {
  changeLink(index, IFF_UP);
}

/** Also brings it up. */
export function configureInterface(index: number, mac: Uint8Array, mtu: number): void {
  changeLink(index, IFF_UP, attribute(IFLA_ADDRESS, mac), attribute(IFLA_MTU, mtu));
}

/** Sets `rp_filter`, also where /proc/sys is read-only. */
export function setReversePathFilter(index: number, mode: number): void {
  const settings = attribute(IFLA_INET_CONF, attribute(IPV4_DEVCONF_RP_FILTER, mode));
  changeLink(index, 0, attribute(IFLA_AF_SPEC, attribute(AF_INET, settings)));
}

/** Adds a lone address that works at once. */
export function addHostAddress(index: number, address: Address): void {
  addInterfaceAddress(index, address, 8 * address.bytes.length, SCOPE_HOST);
}

/** Adds an address that works at once, and the route to its subnet. */
export function addInterfaceAddress(
  index: number,
  { family, bytes }: Address,
  length: number,
  scope = SCOPE_GLOBAL,
): void {
  const header = Buffer.of(domainOf(family), length, family === 6 ? IFA_F_NODAD : 0, scope);
  ignoring(['EEXIST'], () =>
    request(RTM_NEWADDR, NLM_F_CREATE, header, uint32(index), attribute(IFA_LOCAL, bytes)),
  );
}

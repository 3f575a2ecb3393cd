// Interfaces that stand on others: VLANs, bonds, bridges and their like.
import { IFLA_IFNAME, LINK_HEADER, RTM_GETLINK, RTM_NEWLINK } from './interfaces.ts';
import { attribute, dump, NLM_F_CREATE, NLM_F_EXCL, readAttributes, readString, request } from './netlink.ts';

const IFLA_LINK = 5;
const IFLA_MASTER = 10;
const IFLA_LINKINFO = 18;
const IFLA_LINK_NETNSID = 37;
const IFLA_INFO_KIND = 1;
const IFLA_INFO_DATA = 2;
const IFLA_VLAN_ID = 1;
const IFLA_VLAN_PROTOCOL = 5;
const IFF_PROMISC = 0x100;

/** Their `IFLA_LINK` is what they receive through. A veth's, for one, is only its other end. */
const KINDS_WITH_PARENT = ['vlan', 'macvlan', 'macvtap', 'ipvlan'];

/** They show the hardware features of what they stand on, or of what they could, and have none of their own. */
export const KINDS_WITHOUT_HARDWARE = ['bond', 'team', 'vlan'];

export interface VlanTag {
  readonly id: number;
  /** The tag's EtherType. */
  readonly protocol: number;
}

export interface StackedLink {
  readonly name: string;
  readonly index: number;
  /** Such as `bond`. Empty for a NIC. */
  readonly kind: string;
  readonly parent: number | undefined;
  readonly master: number | undefined;
  readonly vlan: VlanTag | undefined;
  readonly isPromiscuous: boolean;
}

function readLink(body: Buffer): StackedLink {
  const attributes = readAttributes(body, LINK_HEADER);
  const info = readAttributes(attributes.get(IFLA_LINKINFO) ?? Buffer.of(), 0);
  const kind = readString(info.get(IFLA_INFO_KIND));
  const data = readAttributes((kind === 'vlan' && info.get(IFLA_INFO_DATA)) || Buffer.of(), 0);
  const [id, protocol] = [data.get(IFLA_VLAN_ID), data.get(IFLA_VLAN_PROTOCOL)];
  const hasParent = KINDS_WITH_PARENT.includes(kind) && !attributes.has(IFLA_LINK_NETNSID);
  return {
    name: readString(attributes.get(IFLA_IFNAME)),
    index: body.readUInt32LE(4),
    kind,
    parent: hasParent ? attributes.get(IFLA_LINK)?.readUInt32LE() : undefined,
    master: attributes.get(IFLA_MASTER)?.readUInt32LE(),
    vlan: id && protocol && { id: id.readUInt16LE(), protocol: protocol.readUInt16BE() },
    isPromiscuous: (body.readUInt32LE(8) & IFF_PROMISC) !== 0,
  };
}

export function listLinks(): StackedLink[] {
  return Array.from(dump(RTM_GETLINK, Buffer.alloc(LINK_HEADER)), ({ body }) => readLink(body));
}

/** The interface, and all that it receives through: its parent, its members, and theirs. */
export function receivePathOf(name: string): StackedLink[] {
  const links = listLinks();
  const path = new Set(links.filter((link) => link.name === name));
  for (const upper of path) {
    for (const link of links) if (link.master === upper.index || link.index === upper.parent) path.add(link);
  }
  return [...path];
}

/** Makes a VLAN interface, and leaves it down. */
export function addVlanInterface(name: string, parent: number, { id, protocol }: VlanTag): void {
  const data = Buffer.concat([
    attribute(IFLA_VLAN_ID, Buffer.of(id & 0xff, id >> 8)),
    attribute(IFLA_VLAN_PROTOCOL, Buffer.of(protocol >> 8, protocol & 0xff)),
  ]);
  request(
    RTM_NEWLINK,
    NLM_F_CREATE | NLM_F_EXCL,
    Buffer.alloc(LINK_HEADER),
    attribute(IFLA_IFNAME, name),
    attribute(IFLA_LINK, parent),
    attribute(
      IFLA_LINKINFO,
      Buffer.concat([attribute(IFLA_INFO_KIND, 'vlan'), attribute(IFLA_INFO_DATA, data)]),
    ),
  );
}

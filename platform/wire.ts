// Numbers, offsets and sizes of the headers on the wire. They are enums so that bundling makes them literals.
// biome-ignore-all lint/suspicious/noDuplicateEnumValues: some headers have the same size

export enum EtherType {
  ipv4 = 0x0800,
  ipv6 = 0x86dd,
  vlan = 0x8100,
  qinq = 0x88a8,
}

export enum IpProtocol {
  hopByHop = 0,
  icmp = 1,
  ipv4 = 4,
  tcp = 6,
  udp = 17,
  ipv6 = 41,
  routing = 43,
  fragment = 44,
  gre = 47,
  authentication = 51,
  icmpv6 = 58,
  destinationOptions = 60,
  sctp = 132,
}

/** Without options. */
export enum HeaderBytes {
  ethernet = 14,
  vlanTag = 4,
  ipv4 = 20,
  ipv6 = 40,
  ipv6Fragment = 8,
  tcp = 20,
  udp = 8,
  sctp = 12,
  gre = 4,
}

/** Offsets in an IPv4 header. */
export enum Ipv4Field {
  length = 2,
  id = 4,
  fragment = 6,
  ttl = 8,
  protocol = 9,
  checksum = 10,
  source = 12,
  destination = 16,
}

/** Offsets in an IPv6 header. */
export enum Ipv6Field {
  length = 4,
  nextHeader = 6,
  hopLimit = 7,
  source = 8,
  destination = 24,
}

/** Masks of the 16-bit field that places a fragment. */
export enum FragmentBits {
  ipv4DontFragment = 0x4000,
  ipv4More = 0x2000,
  ipv4Offset = 0x1fff,
  ipv6Offset = 0xfff8,
  ipv6More = 1,
}

export enum TcpFlag {
  fin = 0x01,
  syn = 0x02,
  rst = 0x04,
  ack = 0x10,
}

export const ETHERNET_TYPE = 12;
export const TCP_DATA_OFFSET = 12;
/** The hop limit of the headers that the balancer writes. */
export const TTL = 64;

// What the controller builds and the packet threads search.

import { IpProtocol } from 'maglev-lb';

export const PROTOCOL_NUMBERS = { tcp: IpProtocol.tcp, udp: IpProtocol.udp, sctp: IpProtocol.sctp };

/** A protocol and a port as one number. It is also the tag of an exact entry, whose value is a VIP's id. */
export function serviceOf(protocol: number, port: number): number {
  return (protocol << 16) | port;
}

/** The tag of an address or CIDR. Its value is where its rules start. */
export function prefixTag(length: number): number {
  return (1 << 24) | length;
}

/** The tag of a prefix of a group. Its value is where the group starts. */
export function groupTag(length: number): number {
  return (2 << 24) | length;
}

/** The tag of a suffix within a group. Its value is where its rules start. */
export function suffixTag(groupNumber: number, bits: number): number {
  return (1 << 30) | (groupNumber << 8) | bits;
}

/** Words of a rule: a run of services that one VIP takes. */
export enum Rule {
  first = 0,
  last = 1,
  vip = 2,
  words = 3,
}

export interface FamilyTables {
  readonly table: Int32Array;
  /** The prefix lengths in use, longest first. */
  readonly lengths: Int32Array;
}

export interface MatchTables {
  readonly ipv4: FamilyTables;
  readonly ipv6: FamilyTables;
  /**
   * Lists, each after its count: the sorted rules of an address, or a group's number and then its
   * suffix lengths, longest first.
   */
  readonly lists: Int32Array;
}

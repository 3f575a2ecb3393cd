// What the XDP program knows: three tables in one longest-prefix map.

import type { Address, PortRange, Prefix } from '../address.ts';

/** Offsets in a key. Its first word is the number of bits that count, from `mac` on. */
export enum Key {
  /** A bridge floods others' frames to us, so every rule names our own MAC. */
  mac = 4,
  table = 10,
  family = 11,
  destination = 12,
  protocol = 28,
  /** A source address or a destination port. */
  detail = 32,
  bytes = 48,
}

export enum Table {
  destinations = 0,
  /** These two name what is ours among the packets to an address of the host. */
  sources = 1,
  ports = 2,
}

export enum Owner {
  balancer = 1,
  host = 2,
}

/** The packets that the balancer takes from the kernel. */
export interface Traffic {
  readonly mac: Uint8Array;
  readonly destinations: readonly Prefix[];
  /** These stay the kernel's even inside a destination, but for the packets that the two lists below name. */
  readonly hostAddresses: readonly Address[];
  readonly sources: readonly { to: Address; protocol: number; from: Prefix }[];
  readonly ports: readonly { to: Address; protocol: number; range: PortRange }[];
}

const PORT_BITS = 16;

/** The fewest prefixes that cover a range, each as its first port and its length. */
export function* portPrefixes({ first, last }: PortRange): Generator<[number, number]> {
  for (let port = first; port <= last; ) {
    let free = 0;
    while (port % (2 << free) === 0 && port + (2 << free) - 1 <= last) free++;
    yield [port, PORT_BITS - free];
    port += 1 << free;
  }
}

/** Each rule's key, one character a byte, and its value. Of two with one key, the later counts. */
export function* rulesFor(traffic: Traffic): Generator<[string, Owner]> {
  const keyOf = (
    table: Table,
    to: Address,
    bits: number,
    protocol = 0,
    detail: ArrayLike<number> = [],
  ): string => {
    const key = Buffer.alloc(Key.bytes);
    key.writeUInt32LE(8 * ((table === Table.destinations ? Key.destination : Key.detail) - Key.mac) + bits);
    key.set(traffic.mac, Key.mac);
    key[Key.table] = table;
    key[Key.family] = to.family;
    key.set(to.bytes, Key.destination);
    key[Key.protocol] = protocol;
    key.set(detail, Key.detail);
    return key.toString('latin1');
  };
  for (const { address, length } of traffic.destinations) {
    yield [keyOf(Table.destinations, address, length), Owner.balancer];
  }
  for (const address of traffic.hostAddresses) {
    yield [keyOf(Table.destinations, address, 8 * address.bytes.length), Owner.host];
  }
  for (const { to, protocol, from } of traffic.sources) {
    yield [keyOf(Table.sources, to, from.length, protocol, from.address.bytes), Owner.balancer];
  }
  for (const { to, protocol, range } of traffic.ports) {
    for (const [port, bits] of portPrefixes(range)) {
      yield [keyOf(Table.ports, to, bits, protocol, [port >> 8, port & 0xff]), Owner.balancer];
    }
  }
}

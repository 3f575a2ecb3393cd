// The UPDATE messages that we send (RFC 4271 section 4.3; RFC 4760 for IPv6).
import type { Address, Prefix } from 'maglev-lb';
import { Attribute, encodeAttribute, Flag } from './attributes.ts';
import {
  AFI,
  encodeMessage,
  type Family,
  MAX_BODY_LENGTH,
  MessageType,
  SAFI_UNICAST,
  uint16,
} from './message.ts';

const EMPTY = Buffer.alloc(0);
const IPV6_UNICAST = Buffer.from([...uint16(AFI[6]), SAFI_UNICAST]);

function encodeUpdate(withdrawn: Buffer, attributes: Buffer, reachable: Buffer): Buffer {
  return encodeMessage(
    MessageType.update,
    uint16(withdrawn.length),
    withdrawn,
    uint16(attributes.length),
    attributes,
    reachable,
  );
}

/** Encodes routes into as few messages as hold them. `wrap` makes a message of some encoded routes. */
function pack(routes: readonly Prefix[], wrap: (routes: Buffer) => Buffer): Buffer[] {
  const overhead = wrap(EMPTY).length - encodeMessage(MessageType.update).length;
  // One byte is kept for an attribute whose length grows to two bytes.
  const room = Buffer.alloc(MAX_BODY_LENGTH - overhead - 1);
  const messages: Buffer[] = [];
  let used = 0;
  for (const { address, length } of routes) {
    const size = Math.ceil(length / 8);
    if (used + 1 + size > room.length) {
      messages.push(wrap(room.subarray(0, used)));
      used = 0;
    }
    room[used++] = length;
    for (let i = 0; i < size; i++) room[used++] = address.bytes[i];
  }
  if (used > 0) messages.push(wrap(room.subarray(0, used)));
  return messages;
}

/** The routes are of the next hop's family. */
export function encodeAnnouncements(
  routes: readonly Prefix[],
  attributes: Buffer,
  nextHop: Address,
): Buffer[] {
  if (nextHop.family === 4) return pack(routes, (packed) => encodeUpdate(EMPTY, attributes, packed));
  const head = Buffer.from([...IPV6_UNICAST, nextHop.bytes.length, ...nextHop.bytes, 0]);
  return pack(routes, (packed) => {
    // It goes first, where a receiver finds it even if it cannot read the rest (RFC 7606 section 5.1).
    const reach = encodeAttribute(Flag.optional, Attribute.mpReach, Buffer.concat([head, packed]));
    return encodeUpdate(EMPTY, Buffer.concat([reach, attributes]), EMPTY);
  });
}

function encodeWithdrawal(family: Family, packed: Buffer): Buffer {
  if (family === 4) return encodeUpdate(packed, EMPTY, EMPTY);
  const unreach = encodeAttribute(Flag.optional, Attribute.mpUnreach, Buffer.concat([IPV6_UNICAST, packed]));
  return encodeUpdate(EMPTY, unreach, EMPTY);
}

export function encodeWithdrawals(routes: readonly Prefix[], family: Family): Buffer[] {
  return pack(routes, (packed) => encodeWithdrawal(family, packed));
}

/** Tells the peer that it has all our routes of a family (RFC 4724 section 2). */
export function encodeEndOfRib(family: Family): Buffer {
  return encodeWithdrawal(family, EMPTY);
}

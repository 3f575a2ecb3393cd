// Checks the UPDATE messages that we receive: RFC 4271 section 6.3, as RFC 7606 revises it.
import { Attribute, Flag } from './attributes.ts';
import { type Family, familyOf } from './message.ts';
import { Notification, Reason } from './notification.ts';

interface Received {
  readonly flags: number;
  readonly type: number;
  readonly value: Buffer;
  /** With its header, as a NOTIFICATION quotes it. */
  readonly data: Buffer;
}

const wellKnown: readonly number[] = [
  Attribute.origin,
  Attribute.asPath,
  Attribute.nextHop,
  Attribute.localPreference,
  Attribute.atomicAggregate,
];

/**
 * Throws a `Notification` for a fault that must end the session. A bad attribute on routes that can be
 * read only costs those routes, and we keep none, so the session stays up and our own routes with it.
 */
export function checkUpdate(body: Buffer, fourByteAsn: boolean): void {
  const withdrawnEnd = 2 + body.readUInt16BE(0);
  if (withdrawnEnd + 2 > body.length) throw new Notification(Reason.malformedAttributeList);
  const attributesEnd = withdrawnEnd + 2 + body.readUInt16BE(withdrawnEnd);
  if (attributesEnd > body.length) throw new Notification(Reason.malformedAttributeList);

  const { attributes, whole } = splitAttributes(body.subarray(withdrawnEnd + 2, attributesEnd));
  const seen = new Set<number>();
  for (const attribute of attributes) {
    const { flags, type, data } = attribute;
    if (type === Attribute.mpReach || type === Attribute.mpUnreach) {
      if (seen.has(type)) throw new Notification(Reason.malformedAttributeList);
      if (!isMultiprotocol(attribute)) throw new Notification(Reason.optionalAttributeError, { data });
      seen.add(type);
    } else if (!(flags & Flag.optional) && !Object.values<number>(Attribute).includes(type)) {
      throw new Notification(Reason.unrecognizedWellKnownAttribute, { data });
    }
  }
  if (!areRoutes(body.subarray(2, withdrawnEnd), 4) || !areRoutes(body.subarray(attributesEnd), 4)) {
    throw new Notification(Reason.invalidNetworkField);
  }
  if (attributesEnd < body.length || seen.has(Attribute.mpReach)) return;

  // With no route to blame, a bad attribute means that the message was misread (RFC 7606 section 5.2).
  if (!whole) throw new Notification(Reason.malformedAttributeList);
  for (const attribute of attributes) checkAttribute(attribute, fourByteAsn);
}

function splitAttributes(bytes: Buffer): { attributes: Received[]; whole: boolean } {
  const attributes: Received[] = [];
  for (let at = 0; at < bytes.length; ) {
    const flags = bytes[at];
    const lengthSize = flags & Flag.extendedLength ? 2 : 1;
    const start = at + 2 + lengthSize;
    const end = start > bytes.length ? start : start + bytes.readUIntBE(at + 2, lengthSize);
    if (end > bytes.length) return { attributes, whole: false };
    const value = bytes.subarray(start, end);
    attributes.push({ flags, type: bytes[at + 1], value, data: bytes.subarray(at, end) });
    at = end;
  }
  return { attributes, whole: true };
}

function checkAttribute({ flags, type, value, data }: Received, fourByteAsn: boolean): void {
  if (wellKnown.includes(type) && (flags & (Flag.optional | Flag.transitive)) !== Flag.transitive) {
    throw new Notification(Reason.attributeFlagsError, { data });
  }
  if (!hasValidLength(type, value.length)) throw new Notification(Reason.attributeLengthError, { data });
  if (type === Attribute.origin && value[0] > 2) throw new Notification(Reason.invalidOrigin, { data });
  if (type === Attribute.asPath && !isPath(value, fourByteAsn ? 4 : 2)) {
    throw new Notification(Reason.malformedAsPath);
  }
}

function hasValidLength(type: number, length: number): boolean {
  if (type === Attribute.origin) return length === 1;
  if (type === Attribute.nextHop || type === Attribute.med) return length === 4;
  if (type === Attribute.communities) return length > 0 && length % 4 === 0;
  if (type === Attribute.largeCommunities) return length > 0 && length % 12 === 0;
  return true;
}

function isPath(bytes: Buffer, asnSize: number): boolean {
  let at = 0;
  while (at + 2 <= bytes.length) {
    const [segmentType, hops] = bytes.subarray(at, at + 2);
    if (segmentType < 1 || segmentType > 4 || hops === 0) return false;
    at += 2 + hops * asnSize;
  }
  return at === bytes.length;
}

function isMultiprotocol({ type, value }: Received): boolean {
  const reach = type === Attribute.mpReach;
  if (value.length < (reach ? 5 : 3)) return false;
  const family = familyOf(value.readUInt16BE(0), value[2]);
  if (!family) return true;
  if (!reach) return areRoutes(value.subarray(3), family);
  const nextHopLength = value[3];
  if (!(family === 4 ? [4] : [16, 32]).includes(nextHopLength)) return false;
  return 5 + nextHopLength <= value.length && areRoutes(value.subarray(5 + nextHopLength), family);
}

function areRoutes(bytes: Buffer, family: Family): boolean {
  let at = 0;
  while (at < bytes.length) {
    if (bytes[at] > (family === 4 ? 32 : 128)) return false;
    at += 1 + Math.ceil(bytes[at] / 8);
  }
  return at === bytes.length;
}

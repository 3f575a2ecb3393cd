// Checks the UPDATE messages that we receive: RFC 4271 section 6.3, as RFC 7606 revises it.
import { Attribute, type Audience, Flag, OPTIONAL_TRANSITIVE, WELL_KNOWN } from './attributes.ts';
import { type Family, familyOf } from './message.ts';
import { Notification, Reason } from './notification.ts';

interface Received {
  readonly flags: number;
  readonly type: number;
  readonly value: Buffer;
  /** With its header, as a NOTIFICATION quotes it. */
  readonly data: Buffer;
}

/**
 * The flags and length of each attribute whose faults are held against its routes. Any other that we know
 * is discarded if it is malformed.
 */
const forms = new Map<number, readonly [flags: number, fits: (length: number) => boolean]>([
  [Attribute.origin, [WELL_KNOWN, (length) => length === 1]],
  [Attribute.asPath, [WELL_KNOWN, () => true]],
  [Attribute.nextHop, [WELL_KNOWN, (length) => length === 4]],
  [Attribute.med, [Flag.optional, (length) => length === 4]],
  [Attribute.localPreference, [WELL_KNOWN, (length) => length === 4]],
  [Attribute.communities, [OPTIONAL_TRANSITIVE, (length) => length > 0 && length % 4 === 0]],
  [Attribute.largeCommunities, [OPTIONAL_TRANSITIVE, (length) => length > 0 && length % 12 === 0]],
]);

const known = new Set<number>(Object.values(Attribute));

function carriesRoutes(type: number): boolean {
  return type === Attribute.mpReach || type === Attribute.mpUnreach;
}

/**
 * Throws a `Notification` for a fault that must end the session. A bad attribute on routes that can be
 * read only costs those routes, and we keep none, so the session stays up and our own routes with it.
 */
export function checkUpdate(body: Buffer, audience: Audience): void {
  const withdrawnEnd = 2 + body.readUInt16BE(0);
  if (withdrawnEnd + 2 > body.length) throw new Notification(Reason.malformedAttributeList);
  const attributesEnd = withdrawnEnd + 2 + body.readUInt16BE(withdrawnEnd);
  if (attributesEnd > body.length) throw new Notification(Reason.malformedAttributeList);

  const { attributes, whole } = splitAttributes(body.subarray(withdrawnEnd + 2, attributesEnd));
  let announces = attributesEnd < body.length;
  for (const attribute of attributes) {
    const { flags, type, data } = attribute;
    if (carriesRoutes(type)) {
      const routes = routesIn(attribute);
      if (!routes) throw new Notification(Reason.optionalAttributeError, { data });
      announces ||= type === Attribute.mpReach && routes.length > 0;
    } else if (!(flags & Flag.optional) && !known.has(type)) {
      throw new Notification(Reason.unrecognizedWellKnownAttribute, { data });
    }
  }
  if (!areRoutes(body.subarray(2, withdrawnEnd), 4) || !areRoutes(body.subarray(attributesEnd), 4)) {
    throw new Notification(Reason.invalidNetworkField);
  }
  if (announces) return;

  // With no route to blame, a bad attribute means that the message was misread (RFC 7606 section 5.2).
  if (!whole) throw new Notification(Reason.malformedAttributeList);
  for (const attribute of attributes) checkAttribute(attribute, audience);
}

/** Gives the first attribute of each type. Routes that come twice, or are cut off, end the session. */
function splitAttributes(bytes: Buffer): { attributes: Received[]; whole: boolean } {
  const first = new Map<number, Received>();
  let at = 0;
  while (at < bytes.length) {
    const [flags, type] = bytes.subarray(at, at + 2);
    const lengthSize = flags & Flag.extendedLength ? 2 : 1;
    const start = at + 2 + lengthSize;
    const end = start > bytes.length ? start : start + bytes.readUIntBE(at + 2, lengthSize);
    if (end <= bytes.length && !first.has(type)) {
      first.set(type, { flags, type, value: bytes.subarray(start, end), data: bytes.subarray(at, end) });
    } else if (carriesRoutes(type)) {
      throw new Notification(Reason.malformedAttributeList);
    }
    at = end;
  }
  return { attributes: [...first.values()], whole: at === bytes.length };
}

function checkAttribute({ flags, type, value, data }: Received, { internal, fourByteAsn }: Audience): void {
  const form = forms.get(type);
  if (!form || (type === Attribute.localPreference && !internal)) return;
  const [rightFlags, fits] = form;
  if ((flags & OPTIONAL_TRANSITIVE) !== rightFlags)
    throw new Notification(Reason.attributeFlagsError, { data });
  if (!fits(value.length)) throw new Notification(Reason.attributeLengthError, { data });
  if (type === Attribute.origin && value[0] > 2) throw new Notification(Reason.invalidOrigin, { data });
  if (type === Attribute.asPath && !isPath(value, fourByteAsn ? 4 : 2)) {
    throw new Notification(Reason.malformedAsPath);
  }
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

/** The routes of a multiprotocol attribute, or undefined if it is malformed. Other families' are not read. */
function routesIn({ flags, type, value }: Received): Buffer | undefined {
  const reach = type === Attribute.mpReach;
  const start = reach ? 5 + (value[3] ?? 0) : 3;
  if ((flags & OPTIONAL_TRANSITIVE) !== Flag.optional || start > value.length) return undefined;
  const routes = value.subarray(start);
  const family = familyOf(value.readUInt16BE(0), value[2]);
  if (!family) return routes;
  if (reach && !(family === 4 ? [4] : [16, 32]).includes(value[3])) return undefined;
  return areRoutes(routes, family) ? routes : undefined;
}

function areRoutes(bytes: Buffer, family: Family): boolean {
  let at = 0;
  while (at < bytes.length) {
    if (bytes[at] > (family === 4 ? 32 : 128)) return false;
    at += 1 + Math.ceil(bytes[at] / 8);
  }
  return at === bytes.length;
}

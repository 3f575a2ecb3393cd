// The OPEN message (RFC 4271 sections 4.2 and 6.2) and its capabilities (RFC 5492).
import {
  AFI,
  encodeMessage,
  type Family,
  familyOf,
  MessageType,
  SAFI_UNICAST,
  twoByteAsn,
  uint16,
  uint32,
} from './message.ts';
import { Notification, Reason } from './notification.ts';

const VERSION = 4;
const CAPABILITIES_PARAMETER = 2;
/** In place of the first parameter's type, it says that lengths take two bytes (RFC 9072). */
const EXTENDED_PARAMETERS = 255;
const Capability = { multiprotocol: 1, routeRefresh: 2, fourByteAsn: 65 } as const;

export interface Open {
  readonly asn: number;
  /** 0 turns off keepalives. */
  readonly holdSeconds: number;
  readonly routerId: number;
  readonly families: readonly Family[];
  readonly fourByteAsn: boolean;
}

function familyCapabilities(families: readonly Family[]): number[] {
  return families.flatMap((family) => [Capability.multiprotocol, 4, ...uint16(AFI[family]), 0, SAFI_UNICAST]);
}

export function encodeOpen(open: Open, { withCapabilities = true } = {}): Buffer {
  const capabilities = [
    ...familyCapabilities(open.families),
    ...[Capability.routeRefresh, 0],
    ...(open.fourByteAsn ? [Capability.fourByteAsn, 4, ...uint32(open.asn)] : []),
  ];
  const parameters = withCapabilities ? [CAPABILITIES_PARAMETER, capabilities.length, ...capabilities] : [];
  return encodeMessage(
    MessageType.open,
    [VERSION, ...uint16(twoByteAsn(open.asn)), ...uint16(open.holdSeconds), ...uint32(open.routerId)],
    [parameters.length, ...parameters],
  );
}

/** Throws a `Notification` if the message is malformed. */
export function decodeOpen(body: Buffer): Open {
  if (body[0] !== VERSION) throw new Notification(Reason.unsupportedVersion, { data: uint16(VERSION) });
  let fourByteAsn: number | undefined;
  let families: Family[] | undefined;
  for (const [type, parameter] of parametersOf(body)) {
    if (type !== CAPABILITIES_PARAMETER) throw new Notification(Reason.unsupportedOptionalParameter);
    for (const [code, value] of fields(parameter, 1)) {
      if (code !== Capability.multiprotocol && code !== Capability.fourByteAsn) continue;
      if (value.length !== 4) throw new Notification(Reason.malformedOpen);
      if (code === Capability.fourByteAsn) {
        fourByteAsn = value.readUInt32BE(0);
      } else {
        families ??= [];
        const family = familyOf(value.readUInt16BE(0), value[3]);
        if (family) families.push(family);
      }
    }
  }
  return {
    asn: fourByteAsn ?? body.readUInt16BE(1),
    holdSeconds: body.readUInt16BE(3),
    routerId: body.readUInt32BE(5),
    // A speaker that names no family predates the others.
    families: families ?? [4],
    fourByteAsn: fourByteAsn !== undefined,
  };
}

function parametersOf(body: Buffer): Iterable<[type: number, value: Buffer]> {
  const extended = body[9] > 0 && body[10] === EXTENDED_PARAMETERS && body.length >= 13;
  const parameters = body.subarray(extended ? 13 : 10);
  const length = extended ? body.readUInt16BE(11) : body[9];
  if (parameters.length !== length) throw new Notification(Reason.malformedOpen);
  return fields(parameters, extended ? 2 : 1);
}

/** Walks fields of a type byte, a length and a value. */
function* fields(bytes: Buffer, lengthSize: number): Generator<[type: number, value: Buffer]> {
  for (let at = 0; at < bytes.length; ) {
    const start = at + 1 + lengthSize;
    const end = start > bytes.length ? start : start + bytes.readUIntBE(at + 1, lengthSize);
    if (end > bytes.length) throw new Notification(Reason.malformedOpen);
    yield [bytes[at], bytes.subarray(start, end)];
    at = end;
  }
}

/** What both sides can do. */
export interface Agreement {
  readonly holdSeconds: number;
  readonly families: readonly Family[];
  readonly fourByteAsn: boolean;
}

/** Throws a `Notification` if the peer's OPEN is not acceptable. */
export function negotiate(ours: Open, theirs: Open, peerAsn: number): Agreement {
  if (theirs.asn !== peerAsn) {
    const detail = `the peer is in AS ${theirs.asn}, and the config says ${peerAsn}`;
    throw new Notification(Reason.badPeerAs, { detail });
  }
  if (theirs.holdSeconds === 1 || theirs.holdSeconds === 2) {
    throw new Notification(Reason.unacceptableHoldTime);
  }
  if (theirs.routerId === 0) throw new Notification(Reason.badRouterId);
  // Router IDs need differ only within an AS (RFC 6286).
  if (theirs.routerId === ours.routerId && theirs.asn === ours.asn) {
    throw new Notification(Reason.badRouterId, { detail: 'the peer has the same routerId as we do' });
  }
  const families = ours.families.filter((family) => theirs.families.includes(family));
  if (families.length === 0) {
    throw new Notification(Reason.unsupportedCapability, {
      detail: `the peer does not take ${ours.families.map((family) => `IPv${family}`).join(' or ')} unicast`,
      data: familyCapabilities(ours.families),
    });
  }
  return {
    holdSeconds: Math.min(ours.holdSeconds, theirs.holdSeconds),
    families,
    fourByteAsn: ours.fourByteAsn && theirs.fourByteAsn,
  };
}

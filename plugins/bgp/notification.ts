// The reasons for which a BGP session ends (RFC 4271 section 4.5, and IANA's registry of subcodes).

/** Each is an error code in the high byte and a subcode in the low byte. */
export const Reason = {
  connectionNotSynchronized: 0x0101,
  badMessageLength: 0x0102,
  badMessageType: 0x0103,
  malformedOpen: 0x0200,
  unsupportedVersion: 0x0201,
  badPeerAs: 0x0202,
  badRouterId: 0x0203,
  unsupportedOptionalParameter: 0x0204,
  unacceptableHoldTime: 0x0206,
  unsupportedCapability: 0x0207,
  roleMismatch: 0x020b,
  malformedAttributeList: 0x0301,
  unrecognizedWellKnownAttribute: 0x0302,
  missingWellKnownAttribute: 0x0303,
  attributeFlagsError: 0x0304,
  attributeLengthError: 0x0305,
  invalidOrigin: 0x0306,
  invalidNextHop: 0x0308,
  optionalAttributeError: 0x0309,
  invalidNetworkField: 0x030a,
  malformedAsPath: 0x030b,
  holdTimerExpired: 0x0400,
  unexpectedMessage: 0x0500,
  unexpectedMessageInOpenSent: 0x0501,
  unexpectedMessageInOpenConfirm: 0x0502,
  unexpectedMessageInEstablished: 0x0503,
  cease: 0x0600,
  tooManyPrefixes: 0x0601,
  administrativeShutdown: 0x0602,
  peerDeconfigured: 0x0603,
  administrativeReset: 0x0604,
  connectionRejected: 0x0605,
  configurationChange: 0x0606,
  connectionCollision: 0x0607,
  outOfResources: 0x0608,
  hardReset: 0x0609,
  bfdDown: 0x060a,
  sendHoldTimerExpired: 0x0800,
} as const;

const words = new Map<number, string>(
  Object.entries(Reason).map(([name, reason]) => [
    reason,
    name
      .replace(/[A-Z]/g, (capital) => ` ${capital.toLowerCase()}`)
      .replace(/\b(as|bfd|id)\b/, (initials) => initials.toUpperCase()),
  ]),
);

/** Such as `bad peer AS (2/2)`. */
function describe(reason: number): string {
  return `${words.get(reason) ?? 'an unknown error'} (${reason >> 8}/${reason & 0xff})`;
}

/** Ends a session: it becomes the NOTIFICATION that we send. */
export class Notification extends Error {
  /** The message's body. */
  readonly body: Buffer;

  constructor(reason: number, { detail, data = [] }: { detail?: string; data?: Iterable<number> } = {}) {
    super(detail ? `${describe(reason)}: ${detail}` : describe(reason));
    this.body = Buffer.from([reason >> 8, reason & 0xff, ...data]);
  }
}

/** A received NOTIFICATION in words, with the operator's own text if it has one (RFC 9003). */
export function describeNotification(body: Buffer): string {
  const reason = body.readUInt16BE(0);
  const mayHaveText = reason === Reason.administrativeShutdown || reason === Reason.administrativeReset;
  const length = body.length > 2 ? body[2] : 0;
  if (!mayHaveText || length === 0 || 3 + length > body.length) return describe(reason);
  return `${describe(reason)}: ${JSON.stringify(body.toString('utf8', 3, 3 + length))}`;
}

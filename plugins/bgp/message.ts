// BGP's framing (RFC 4271 sections 4.1 and 6.1), and the numbers that several messages share.
import type { Address } from 'maglev-lb';
import { Notification, Reason } from './notification.ts';

export type Family = Address['family'];

export const MessageType = { open: 1, update: 2, notification: 3, keepalive: 4, routeRefresh: 5 } as const;

const MARKER = Buffer.alloc(16, 0xff);
const LENGTH_OFFSET = 16;
const TYPE_OFFSET = 18;
const HEADER_LENGTH = 19;
export const MAX_BODY_LENGTH = 4096 - HEADER_LENGTH;

/** Stands for a 4-byte AS number in a 2-byte field (RFC 6793). */
const AS_TRANS = 23456;

export const AFI: Readonly<Record<Family, number>> = { 4: 1, 6: 2 };
export const SAFI_UNICAST = 1;

const bodyLengths: Readonly<Record<number, readonly [least: number, most: number] | undefined>> = {
  [MessageType.open]: [10, MAX_BODY_LENGTH],
  [MessageType.update]: [4, MAX_BODY_LENGTH],
  [MessageType.notification]: [2, MAX_BODY_LENGTH],
  [MessageType.keepalive]: [0, 0],
  [MessageType.routeRefresh]: [4, MAX_BODY_LENGTH],
};

export interface Message {
  readonly type: number;
  readonly body: Buffer;
}

export function uint16(value: number): number[] {
  return [(value >>> 8) & 0xff, value & 0xff];
}

export function uint32(value: number): number[] {
  return [...uint16(value >>> 16), ...uint16(value)];
}

export function twoByteAsn(asn: number): number {
  return asn > 0xffff ? AS_TRANS : asn;
}

/** Undefined for anything but IPv4 and IPv6 unicast. */
export function familyOf(afi: number, safi: number): Family | undefined {
  if (safi !== SAFI_UNICAST) return undefined;
  return ([4, 6] as const).find((family) => AFI[family] === afi);
}

/** A body that is too long is cut: a NOTIFICATION may quote nearly all of a message. */
export function encodeMessage(type: number, ...parts: readonly (Uint8Array | readonly number[])[]): Buffer {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part))).subarray(0, MAX_BODY_LENGTH);
  return Buffer.concat([MARKER, Buffer.from([...uint16(HEADER_LENGTH + body.length), type]), body]);
}

/** Cuts a byte stream into messages. */
export class MessageReader {
  #unread: Buffer = Buffer.alloc(0);

  /** Yields the messages that `chunk` completes. Throws a `Notification` at a bad header. */
  *read(chunk: Buffer): Generator<Message> {
    this.#unread = Buffer.concat([this.#unread, chunk]);
    while (this.#unread.length >= HEADER_LENGTH) {
      const bytes = this.#unread;
      const length = checkHeader(bytes);
      if (bytes.length < length) return;
      this.#unread = bytes.subarray(length);
      yield { type: bytes[TYPE_OFFSET], body: bytes.subarray(HEADER_LENGTH, length) };
    }
  }
}

/** Returns the message's length. */
function checkHeader(bytes: Buffer): number {
  if (!MARKER.equals(bytes.subarray(0, MARKER.length))) {
    throw new Notification(Reason.connectionNotSynchronized, { detail: 'what the peer sent is not BGP' });
  }
  const length = bytes.readUInt16BE(LENGTH_OFFSET);
  const type = bytes[TYPE_OFFSET];
  const [least, most] = bodyLengths[type] ?? [0, MAX_BODY_LENGTH];
  if (length < HEADER_LENGTH + least || length > HEADER_LENGTH + most) {
    throw new Notification(Reason.badMessageLength, { data: uint16(length) });
  }
  if (!bodyLengths[type]) throw new Notification(Reason.badMessageType, { data: [type] });
  return length;
}

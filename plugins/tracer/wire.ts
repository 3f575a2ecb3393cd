// The mark in a traced packet, and the report that answers it. README.md describes both.
import { createHmac, timingSafeEqual } from 'node:crypto';
import { type Address, addressFromBytes, z } from 'maglev-lb';
import { JOURNEY_OUTCOMES } from '../inspect/index.ts';

export const VERSION = 1;
const MARK_MAGIC = Buffer.from('MAGLEVTR');
const REPORT_MAGIC = Buffer.from('MAGLEVRE');
const SIGNED = 1;
const SIGNATURE_BYTES = 32;

/** The IP length of every marked packet or fragment, by which a packet thread finds one. */
export enum MarkedLength {
  ipv4 = 212,
  ipv6 = 240,
}

/** `MARK_MAGIC` as two big-endian words. */
export enum MarkMagic {
  high = 0x4d41474c,
  low = 0x45565452,
}

/** Both messages start so. */
enum Header {
  version = 8,
  flags = 9,
  bytes = 10,
}

export enum MarkField {
  piece = 10,
  family = 11,
  port = 12,
  receiver = 16,
  id = 32,
  signature = 48,
  bytes = 80,
}

export interface Mark {
  /** 16 bytes in hexadecimal. It is the OpenTelemetry trace id too. */
  readonly id: string;
  /** Which fragment this is, from 0. */
  readonly piece: number;
  readonly receiver: Address;
  readonly port: number;
}

const text = z.string().max(1024);
const tap = z.object({ plugin: text, hook: text, name: text }).optional();

/** Unknown keys are left out, so that a later release can add some within a version. */
const hopSchema = z.object({
  id: z.string().regex(/^[\da-f]{32}$/),
  piece: z.int().min(0).max(255),
  balancer: text,
  addresses: z.array(text).max(2),
  shard: text.optional(),
  thread: z.int().min(0),
  /** The source of the tunnel that brought the packet. */
  tunnelFrom: text.optional(),
  /** It came from another thread of this balancer. */
  fromThread: z.boolean().optional(),
  outcome: z.enum(JOURNEY_OUTCOMES),
  vip: text.optional(),
  matchedBy: tap,
  backend: z.object({ name: text, address: text }).optional(),
  chosenBy: tap,
  endedBy: tap,
  drop: z.object({ reason: text, help: z.string() }).optional(),
  waited: z.boolean().optional(),
});

/** What one packet thread of one balancer did with a marked packet. */
export type Hop = z.output<typeof hopSchema>;

export type Refusal = 'malformed' | 'unknown-version' | 'unsigned' | 'bad-signature';

function signatureOf(body: Uint8Array, key: string): Buffer {
  return createHmac('sha256', key).update(body).digest();
}

function seal(magic: Buffer, body: Buffer, key: string | undefined): Buffer {
  magic.copy(body);
  body[Header.version] = VERSION;
  body[Header.flags] = key === undefined ? 0 : SIGNED;
  return Buffer.concat([body, key === undefined ? Buffer.alloc(SIGNATURE_BYTES) : signatureOf(body, key)]);
}

/** Gives the message without its signature. With no key, a signature is not checked. */
function unseal(magic: Buffer, bytes: Uint8Array, key: string | undefined): Buffer | Refusal {
  if (bytes.length < Header.bytes + SIGNATURE_BYTES) return 'malformed';
  const body = Buffer.from(bytes.subarray(0, -SIGNATURE_BYTES));
  if (!magic.equals(body.subarray(0, magic.length))) return 'malformed';
  if (body[Header.version] !== VERSION) return 'unknown-version';
  if (key === undefined) return body;
  if ((body[Header.flags] & SIGNED) === 0) return 'unsigned';
  return timingSafeEqual(signatureOf(body, key), bytes.subarray(-SIGNATURE_BYTES)) ? body : 'bad-signature';
}

export function writeMark({ id, piece, receiver, port }: Mark, key: string | undefined): Buffer {
  const body = Buffer.alloc(MarkField.signature);
  body[MarkField.piece] = piece;
  body[MarkField.family] = receiver.family;
  body.writeUInt16BE(port, MarkField.port);
  body.set(receiver.bytes, MarkField.receiver);
  body.write(id, MarkField.id, 'hex');
  return seal(MARK_MAGIC, body, key);
}

/** Reads the mark at the end of an IP packet. It takes any bytes, and never throws. */
export function parseMark(packet: Uint8Array, key: string | undefined): Mark | Refusal {
  if (packet.length < MarkField.bytes) return 'malformed';
  const body = unseal(MARK_MAGIC, packet.subarray(-MarkField.bytes), key);
  if (typeof body === 'string') return body;
  const family = body[MarkField.family];
  const port = body.readUInt16BE(MarkField.port);
  if ((family !== 4 && family !== 6) || port === 0) return 'malformed';
  return {
    id: body.toString('hex', MarkField.id),
    piece: body[MarkField.piece],
    receiver: addressFromBytes(
      body.subarray(MarkField.receiver, MarkField.receiver + (family === 4 ? 4 : 16)),
    ),
    port,
  };
}

export function writeReport(hop: Hop, key: string | undefined): Buffer {
  return seal(
    REPORT_MAGIC,
    Buffer.concat([Buffer.alloc(Header.bytes), Buffer.from(JSON.stringify(hop))]),
    key,
  );
}

/** It takes any bytes, and never throws. */
export function parseReport(datagram: Uint8Array, key: string | undefined): Hop | Refusal {
  const body = unseal(REPORT_MAGIC, datagram, key);
  if (typeof body === 'string') return body;
  try {
    return hopSchema.parse(JSON.parse(body.toString('utf8', Header.bytes)));
  } catch {
    return 'malformed';
  }
}

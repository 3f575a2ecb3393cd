// The part of OpenFlow 1.4 that the driver speaks, with two actions and a few fields of Open vSwitch's own.

export const VERSION = 5;
export const HEADER_BYTES = 8;

export enum Type {
  hello = 0,
  error = 1,
  echoRequest = 2,
  echoReply = 3,
  flowMod = 14,
  multipartRequest = 18,
  multipartReply = 19,
  barrierRequest = 20,
  barrierReply = 21,
  bundleControl = 33,
  bundleAdd = 34,
}

export interface Message {
  readonly type: Type;
  readonly body: Buffer;
  /** The message that a `bundleAdd` carries. */
  readonly inner?: Message;
}

/** A big-endian number. */
export function uint(bytes: number, value: number | bigint): Buffer {
  const wide = Buffer.alloc(8);
  wide.writeBigUInt64BE(BigInt(value));
  return wide.subarray(8 - bytes);
}

function join(...parts: readonly Uint8Array[]): Buffer {
  return Buffer.concat(parts);
}

function roundUp(length: number): number {
  return (length + 7) & ~7;
}

export function encode({ type, body, inner }: Message, xid: number): Buffer {
  const all = inner ? join(body, encode(inner, xid)) : body;
  return join(Uint8Array.of(VERSION, type), uint(2, HEADER_BYTES + all.length), uint(4, xid), all);
}

/** A type, a length that counts the padding, and the parts: the form of actions and instructions. */
function element(type: number, ...parts: readonly Uint8Array[]): Buffer {
  const body = join(...parts);
  const length = roundUp(4 + body.length);
  return Buffer.concat([uint(2, type), uint(2, length), body], length);
}

/** Offers 1.4 alone. */
export const hello: Message = { type: Type.hello, body: element(1, uint(4, 1 << VERSION)) };

const standard = (number: number, bytes: number): number => 0x80000000 + (number << 9) + bytes;
const nicira = (number: number, bytes: number): number => 0x00010000 + (number << 9) + bytes;
const HAS_MASK = 0x100;

/** OXM headers. The low byte is the field's length. */
export const Field = {
  metadata: standard(2, 8),
  ethernetSource: standard(4, 6),
  etherType: standard(5, 2),
  ipProtocol: standard(10, 1),
  destination: { 4: standard(12, 4), 6: standard(27, 16) },
  sourcePort: { tcp: standard(13, 2), udp: standard(15, 2), sctp: standard(17, 2) },
  destinationPort: { tcp: standard(14, 2), udp: standard(16, 2), sctp: standard(18, 2) },
  register0: nicira(0, 4),
  register1: nicira(1, 4),
  fragment: nicira(26, 1),
  tunnelSource: { 4: nicira(31, 4), 6: nicira(109, 16) },
  tunnelDestination: { 4: nicira(32, 4), 6: nicira(110, 16) },
} as const;

export function field(header: number, value: number | bigint | Uint8Array, mask?: number | bigint): Buffer {
  const bytes = header & 0xff;
  const data = value instanceof Uint8Array ? value : uint(bytes, value);
  if (mask === undefined) return join(uint(4, header), data);
  return join(uint(4, header + HAS_MASK + bytes), data, uint(bytes, mask));
}

function match(fields: readonly Buffer[]): Buffer {
  const body = join(...fields);
  return Buffer.concat([uint(2, 1), uint(2, 4 + body.length), body], roundUp(4 + body.length));
}

/** Sixteen bits of a field, from bit `at`, where 0 is the least significant. */
export interface Half {
  readonly header: number;
  readonly at: number;
}

export enum HashInput {
  ethernetSource = 0,
  ipSource = 4,
}

const niciraAction = (subtype: number, ...parts: Buffer[]): Buffer =>
  element(0xffff, uint(4, 0x2320), uint(2, subtype), ...parts);

export const action = {
  output: (port: number): Buffer => element(0, uint(4, port), uint(2, 0)),
  set: (header: number, value: number | Uint8Array): Buffer => element(25, field(header, value)),
  /** Copies a field of sixteen bits. */
  move: (from: number, to: Half): Buffer =>
    niciraAction(6, uint(2, 16), uint(2, 0), uint(2, to.at), uint(4, from), uint(4, to.header)),
  /** `multipath` with the algorithm `modulo_n`, whose number and argument are 0. */
  hash: (input: HashInput, seed: number, modulus: number, to: Half): Buffer =>
    niciraAction(
      10,
      ...[input, seed, 0, 0, modulus - 1, 0, 0, 0, (to.at << 6) | 15].map((value) => uint(2, value)),
      uint(4, to.header),
    ),
};

export const ALL_BITS = 2n ** 64n - 1n;

/** A rule lists its instructions in this order. */
export const instruction = {
  apply: (...actions: readonly Buffer[]): Buffer => element(4, uint(4, 0), ...actions),
  writeMetadata: (value: number): Buffer => element(2, uint(4, 0), uint(8, value), uint(8, ALL_BITS)),
  goTo: (table: number): Buffer => element(1, uint(1, table)),
};

export interface Rule {
  readonly table: number;
  readonly priority: number;
  readonly cookie: bigint;
  readonly match: readonly Buffer[];
  readonly instructions?: readonly Buffer[];
  /** Seconds until the switch removes it. */
  readonly lifetime?: number;
  /** The switch refuses it if a different rule of its priority could match the same packet. */
  readonly exclusive?: boolean;
}

const ANY = uint(4, 0xffffffff);
const [ADD, DELETE] = [0, 3];
const CHECK_OVERLAP = 2;

function flowMod(command: number, rule: Rule, cookieMask: bigint): Message {
  const { table, priority, cookie, instructions = [], lifetime = 0, exclusive } = rule;
  const body = join(
    uint(8, cookie),
    uint(8, cookieMask),
    Uint8Array.of(table, command, 0, 0),
    uint(2, lifetime),
    uint(2, priority),
    // No buffer, port or group.
    ...[ANY, ANY, ANY],
    uint(2, exclusive ? CHECK_OVERLAP : 0),
    uint(2, 0),
    match(rule.match),
    ...instructions,
  );
  return { type: Type.flowMod, body };
}

export function addRule(rule: Rule): Message {
  return flowMod(ADD, rule, 0n);
}

export function deleteRules(table: number, cookie: bigint): Message {
  return flowMod(DELETE, { table, priority: 0, cookie, match: [] }, ALL_BITS);
}

export enum Bundle {
  open = 0,
  commit = 4,
  discard = 6,
}
const BUNDLE_ID = uint(4, 1);
const ATOMIC_AND_ORDERED = uint(2, 3);

export function bundleControl(step: Bundle): Message {
  return { type: Type.bundleControl, body: join(BUNDLE_ID, uint(2, step), ATOMIC_AND_ORDERED) };
}

export function bundleAdd(inner: Message): Message {
  return { type: Type.bundleAdd, body: join(BUNDLE_ID, uint(2, 0), ATOMIC_AND_ORDERED), inner };
}

const MULTIPART_BYTES = 8;

function multipart(kind: number, ...parts: readonly Uint8Array[]): Message {
  return { type: Type.multipartRequest, body: join(uint(2, kind), uint(6, 0), ...parts) };
}

function malformed(): Error {
  return new Error('it sent a malformed reply');
}

/** The records of multipart replies, each of which has its length at `lengthAt`. */
function* recordsOf(replies: readonly Message[], lengthAt: number, least: number): Generator<Buffer> {
  for (const { body } of replies.filter(({ type }) => type === Type.multipartReply)) {
    for (let at = MULTIPART_BYTES, length = 0; at < body.length; at += length) {
      length = at + least <= body.length ? body.readUInt16BE(at + lengthAt) : 0;
      if (length < least || at + length > body.length) throw malformed();
      yield body.subarray(at, at + length);
    }
  }
}

export const listPorts: Message = multipart(13);

/** Port numbers by name. */
export function readPorts(replies: readonly Message[]): Map<string, number> {
  const ports = [...recordsOf(replies, 4, 40)];
  return new Map(ports.map((port) => [port.toString('latin1', 16, 32).split('\0')[0], port.readUInt32BE(0)]));
}

/** Asks for a table's rules that have these cookie bits, and match these fields at least. */
export function listRules(
  table: number,
  cookie = 0n,
  cookieMask = 0n,
  fields: readonly Buffer[] = [],
): Message {
  const head = [Uint8Array.of(table, 0, 0, 0), ANY, ANY, uint(4, 0)];
  return multipart(1, ...head, uint(8, cookie), uint(8, cookieMask), match(fields));
}

export interface ListedRule {
  readonly table: number;
  readonly priority: number;
  readonly cookie: bigint;
  readonly packets: number;
  readonly bytes: number;
  /** By OXM header. */
  readonly match: ReadonlyMap<number, Buffer>;
  readonly instructions: Buffer;
}

const MATCH_AT = 48;

export function readRules(replies: readonly Message[]): ListedRule[] {
  return Array.from(recordsOf(replies, 0, MATCH_AT + 8), (record) => {
    const end = MATCH_AT + record.readUInt16BE(MATCH_AT + 2);
    if (end > record.length) throw malformed();
    const fields = new Map<number, Buffer>();
    for (let at = MATCH_AT + 4; at < end; at += 4 + record[at + 3]) {
      if (at + 4 > end || at + 4 + record[at + 3] > end) throw malformed();
      fields.set(record.readUInt32BE(at), record.subarray(at + 4, at + 4 + record[at + 3]));
    }
    return {
      table: record[2],
      priority: record.readUInt16BE(12),
      cookie: record.readBigUInt64BE(24),
      packets: Number(record.readBigUInt64BE(32)),
      bytes: Number(record.readBigUInt64BE(40)),
      match: fields,
      instructions: record.subarray(roundUp(end)),
    };
  });
}

const FLOW_MOD_FAILED = 5;
const FLOW_MOD_ERRORS: Readonly<Record<number, string>> = {
  1: "the switch's table is full",
  3: 'another controller has the lease',
};

export function describeError({ body }: Message): string {
  if (body.length < 4) return malformed().message;
  const [type, code] = [body.readUInt16BE(0), body.readUInt16BE(2)];
  const known = type === FLOW_MOD_FAILED ? FLOW_MOD_ERRORS[code] : undefined;
  return known ?? `the switch answered with OpenFlow error type ${type}, code ${code}`;
}

import { type Address, parseAsWritten } from './address.ts';

/** Bytes, text in UTF-8, or a count of bytes that run 0, 1, 2… so that a shifted copy shows. */
export type Payload = Uint8Array | string | number;

/** An 802.1Q tag by its VLAN id, or any tag in full. */
export type VlanTag = number | { id: number; type?: '802.1Q' | '802.1ad'; priority?: number };

/** An IPv6 extension header. `data` follows its first two bytes, and is padded with zeros. */
export type ExtensionHeader = ExtensionName | { type: ExtensionName | number; data?: Uint8Array };
type ExtensionName = keyof typeof EXTENSION_TYPES;

export interface FrameOptions {
  sourceMac?: string;
  destinationMac?: string;
  /** Outermost first. */
  vlans?: readonly VlanTag[];
  /** Pads the frame with zeros, after the packet, up to this length. */
  padTo?: number;
}

export interface IpOptions extends FrameOptions {
  from: string;
  to: string;
  payload?: Payload;
  /** The length of the whole IP packet. The payload is extended to reach it. */
  length?: number;
  /** DSCP and ECN as one byte. */
  trafficClass?: number;
  /** Or the hop limit. The default is 64. */
  ttl?: number;
  /** IPv4: don't fragment. The default is false. */
  df?: boolean;
  /** IPv4: the identification field. */
  id?: number;
  /** IPv4: options, padded with zeros to whole words. */
  ipOptions?: Uint8Array | readonly number[];
  /** IPv6. */
  flowLabel?: number;
  /** IPv6: extension headers, in order. */
  extensions?: readonly ExtensionHeader[];
}

export const ETHERTYPE_IPV4 = 0x0800;
export const ETHERTYPE_IPV6 = 0x86dd;
const TAG_TYPES = { '802.1Q': 0x8100, '802.1ad': 0x88a8 };
export const EXTENSION_TYPES = {
  'hop-by-hop': 0,
  routing: 43,
  fragment: 44,
  authentication: 51,
  destination: 60,
};

/** Big-endian 16-bit words as bytes. */
export function words(...values: number[]): Buffer {
  const bytes = Buffer.alloc(2 * values.length);
  for (const [i, value] of values.entries()) bytes.writeUInt16BE(value, 2 * i);
  return bytes;
}

/** The Internet checksum of RFC 1071. */
export function checksum(bytes: Uint8Array): number {
  let sum = 0;
  for (let i = 0; i < bytes.length; i += 2) sum += (bytes[i] << 8) | (bytes[i + 1] ?? 0);
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >>> 16);
  return sum ^ 0xffff;
}

function padded(bytes: Uint8Array, length: number): Buffer {
  return Buffer.concat([bytes], Math.max(length, bytes.length));
}

function counting(length: number): Buffer {
  return Buffer.from(Uint8Array.from({ length }, (_, i) => i));
}

function bytesOf(payload: Payload = 0): Buffer {
  return typeof payload === 'number' ? counting(payload) : Buffer.from(payload);
}

function macBytes(text: string): Buffer {
  if (!/^[\da-f]{2}(:[\da-f]{2}){5}$/i.test(text)) throw new RangeError(`"${text}" is not a MAC address`);
  return Buffer.from(text.replaceAll(':', ''), 'hex');
}

function tagBytes(tag: VlanTag): Buffer {
  const { id, type = '802.1Q', priority = 0 } = typeof tag === 'number' ? { id: tag } : tag;
  return words(TAG_TYPES[type], (priority << 13) | id);
}

/** A frame of any EtherType. */
export function ethernet(options: FrameOptions & { etherType: number; payload?: Payload }): Buffer {
  const frame = Buffer.concat([
    macBytes(options.destinationMac ?? '02:00:00:00:00:01'),
    macBytes(options.sourceMac ?? '02:00:00:00:00:02'),
    ...(options.vlans ?? []).map(tagBytes),
    words(options.etherType),
    bytesOf(options.payload),
  ]);
  return padded(frame, options.padTo ?? 0);
}

/** A frame's link header, tags included, and its IP packet without the padding. */
export function splitFrame(bytes: Uint8Array): { link: Buffer; packet: Buffer } {
  const frame = Buffer.from(bytes);
  let at = 12;
  while (Object.values(TAG_TYPES).includes(frame.readUInt16BE(at))) at += 4;
  const type = frame.readUInt16BE(at);
  if (type !== ETHERTYPE_IPV4 && type !== ETHERTYPE_IPV6) throw new RangeError('The frame holds no IP');
  const rest = frame.subarray(at + 2);
  const length = type === ETHERTYPE_IPV4 ? rest.readUInt16BE(2) : 40 + rest.readUInt16BE(4);
  return { link: frame.subarray(0, at + 2), packet: rest.subarray(0, length) };
}

function addressesOf(options: IpOptions): [Address, Address] {
  // A test may want an IPv6 packet from ::ffff:192.0.2.1.
  const [from, to] = [parseAsWritten(options.from), parseAsWritten(options.to)];
  if (from.family !== to.family) throw new RangeError(`${from.text} and ${to.text} differ in family`);
  return [from, to];
}

function ipv4Header(options: IpOptions, protocol: number, bodyLength: number): Buffer {
  if (options.extensions?.length) throw new RangeError('IPv4 has no extension headers');
  const extra = Uint8Array.from(options.ipOptions ?? []);
  if (extra.length > 40) throw new RangeError('IPv4 has room for 40 bytes of options');
  const length = 20 + 4 * Math.ceil(extra.length / 4);
  const fields = words(
    0x4000 | ((length / 4) << 8) | (options.trafficClass ?? 0),
    length + bodyLength,
    options.id ?? 0,
    options.df ? 0x4000 : 0,
    ((options.ttl ?? 64) << 8) | protocol,
    0,
  );
  const header = Buffer.concat([fields, ...addressesOf(options).map(({ bytes }) => bytes), extra], length);
  header.writeUInt16BE(checksum(header), 10);
  return header;
}

function ipv6Header(options: IpOptions, protocol: number, bodyLength: number): Buffer {
  if (options.ipOptions?.length) throw new RangeError('IPv6 has extension headers, not options');
  let next = protocol;
  let chain = Buffer.alloc(0);
  for (const extension of (options.extensions ?? []).toReversed()) {
    const { type, data = new Uint8Array() } = typeof extension === 'string' ? { type: extension } : extension;
    const number = typeof type === 'string' ? EXTENSION_TYPES[type] : type;
    // An authentication header has 12 fixed bytes, and counts its length in words (RFC 4302 section 2.2).
    const isAuthentication = number === EXTENSION_TYPES.authentication;
    const length = 8 * Math.ceil(Math.max(2 + data.length, isAuthentication ? 12 : 8) / 8);
    const lengthField = isAuthentication ? length / 4 - 2 : length / 8 - 1;
    chain = Buffer.concat([Buffer.concat([Uint8Array.of(next, lengthField), data], length), chain]);
    next = number;
  }
  const { trafficClass = 0, flowLabel = 0, ttl = 64 } = options;
  const fields = words(
    0x6000 | (trafficClass << 4) | (flowLabel >>> 16),
    flowLabel & 0xffff,
    chain.length + bodyLength,
    (next << 8) | ttl,
  );
  return Buffer.concat([fields, ...addressesOf(options).map(({ bytes }) => bytes), chain]);
}

/** The checksum of a transport header and its payload, under the pseudo-header of either family. */
export function transportChecksum(options: IpOptions, protocol: number, body: Uint8Array): number {
  const addresses = addressesOf(options).map(({ bytes }) => bytes);
  return checksum(Buffer.concat([...addresses, words(protocol, body.length), body]));
}

/** Frames `header` and the payload in IP. `seal` gets both, to fill in lengths and checksums. */
export function ipFrame(
  options: IpOptions,
  protocol: number,
  header: Uint8Array,
  seal?: (body: Buffer) => void,
): Buffer {
  const isIpv4 = addressesOf(options)[0].family === 4;
  const ipHeader = isIpv4 ? ipv4Header : ipv6Header;
  const payload = bytesOf(options.payload);
  const least = ipHeader(options, protocol, 0).length + header.length + payload.length;
  const { length = least } = options;
  if (length < least) throw new RangeError(`The packet needs ${least} bytes, so it cannot be ${length} long`);
  const body = Buffer.concat([header, payload, counting(length - least)]);
  seal?.(body);
  return ethernet({
    ...options,
    etherType: isIpv4 ? ETHERTYPE_IPV4 : ETHERTYPE_IPV6,
    payload: Buffer.concat([ipHeader(options, protocol, body.length), body]),
  });
}

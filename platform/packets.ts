// Builders of Ethernet frames with right checksums. The family follows from the addresses.
import { parseAsWritten } from './address.ts';
import {
  checksum,
  ETHERTYPE_IPV4,
  ETHERTYPE_IPV6,
  type IpOptions,
  ipFrame,
  splitFrame,
  transportChecksum,
  words,
} from './packets-ip.ts';

export { fragment } from './packets-fragment.ts';
export type { ExtensionHeader, FrameOptions, IpOptions, Payload, VlanTag } from './packets-ip.ts';
export { ethernet } from './packets-ip.ts';

export interface PortOptions extends IpOptions {
  /** The default is 40000. */
  sourcePort?: number;
  /** The destination port. The default is 80. */
  port?: number;
}

export interface TcpOptions extends PortOptions {
  /** Letters of `FSRPAUEC`, such as `S` or `FA`. The default is `S`. */
  flags?: string;
  sequence?: number;
  acknowledgment?: number;
  /** The maximum segment size. This and the next three are TCP options, and are written in this order. */
  mss?: number;
  sackPermitted?: boolean;
  timestamps?: readonly [value: number, echo: number];
  windowScale?: number;
  /** The bytes of further options. All are padded with zeros to whole words. */
  tcpOptions?: Uint8Array | readonly number[];
}

export interface IcmpOptions extends IpOptions {
  /** A name, which means the right number in each family, or a number. The default is `echo`. */
  type?: keyof typeof ICMP_TYPES | number;
  code?: number;
  /** Of an echo. */
  identifier?: number;
  sequence?: number;
  /** Of a too-big error. */
  mtu?: number;
  /** The frame whose IP packet an error quotes. */
  quote?: Uint8Array;
  /** How many bytes of that packet to quote. The default fills 576 bytes in IPv4 and 1280 in IPv6. */
  quoteLength?: number;
}

export type TunnelOptions = Omit<IpOptions, 'payload' | 'length'>;

export interface GreOptions extends TunnelOptions {
  /** The recursion control field of RFC 1701, 0 to 7. */
  recursion?: number;
  checksum?: boolean;
  key?: number;
  sequence?: number;
}

const PROTOCOL = { icmp: 1, ipv4: 4, tcp: 6, udp: 17, ipv6: 41, gre: 47, icmpv6: 58, sctp: 132 };
const TCP_FLAGS = 'FSRPAUEC';
const MOST_TCP_OPTION_BYTES = 40;
const GUE_PORT = 6080;

/** Type and code, by family. */
const ICMP_TYPES = {
  echo: { 4: [8, 0], 6: [128, 0] },
  'echo-reply': { 4: [0, 0], 6: [129, 0] },
  unreachable: { 4: [3, 3], 6: [1, 4] },
  'too-big': { 4: [3, 4], 6: [2, 0] },
  'time-exceeded': { 4: [11, 0], 6: [3, 0] },
  'parameter-problem': { 4: [12, 0], 6: [4, 0] },
};

function long(value: number): Buffer {
  return words(value >>> 16, value & 0xffff);
}

function ports({ sourcePort = 40000, port = 80 }: PortOptions): Buffer {
  return words(sourcePort, port);
}

/** A packet of any protocol, with the payload right after the IP headers. */
export function ip(options: IpOptions & { protocol: number }): Buffer {
  return ipFrame(options, options.protocol, new Uint8Array());
}

/** Each option is its kind, its length and its data (RFC 9293, RFC 2018 and RFC 7323). */
function tcpOptionBytes({
  mss,
  sackPermitted,
  timestamps,
  windowScale,
  tcpOptions = [],
}: TcpOptions): Buffer {
  const bytes: number[] = [];
  if (mss !== undefined) bytes.push(2, 4, ...words(mss));
  if (sackPermitted) bytes.push(4, 2);
  if (timestamps) bytes.push(8, 10, ...long(timestamps[0]), ...long(timestamps[1]));
  if (windowScale !== undefined) bytes.push(3, 3, windowScale);
  bytes.push(...tcpOptions);
  if (bytes.length > MOST_TCP_OPTION_BYTES)
    throw new RangeError(`TCP has room for ${MOST_TCP_OPTION_BYTES} bytes of options, not ${bytes.length}`);
  return Buffer.concat([Uint8Array.from(bytes)], 4 * Math.ceil(bytes.length / 4));
}

export function tcp(options: TcpOptions): Buffer {
  const { flags = 'S', sequence = 0, acknowledgment = 0 } = options;
  let bits = 0;
  for (const letter of flags) {
    if (!TCP_FLAGS.includes(letter)) throw new RangeError(`"${letter}" is not one of the flags ${TCP_FLAGS}`);
    bits |= 1 << TCP_FLAGS.indexOf(letter);
  }
  const extra = tcpOptionBytes(options);
  const rest = words(((5 + extra.length / 4) << 12) | bits, 0xffff, 0, 0);
  const header = Buffer.concat([ports(options), long(sequence), long(acknowledgment), rest, extra]);
  return ipFrame(options, PROTOCOL.tcp, header, (body) => {
    body.writeUInt16BE(transportChecksum(options, PROTOCOL.tcp, body), 16);
  });
}

export function udp(options: PortOptions): Buffer {
  return ipFrame(options, PROTOCOL.udp, Buffer.concat([ports(options)], 8), (body) => {
    body.writeUInt16BE(body.length, 4);
    // Zero would mean "no checksum" (RFC 768).
    body.writeUInt16BE(transportChecksum(options, PROTOCOL.udp, body) || 0xffff, 6);
  });
}

function crc32c(bytes: Uint8Array): number {
  let crc = -1;
  for (const byte of bytes) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0x82f63b78 : 0);
  }
  return ~crc >>> 0;
}

/** An SCTP common header. The payload is the chunks, and defaults to one COOKIE ACK. */
export function sctp(options: PortOptions & { verificationTag?: number }): Buffer {
  const header = Buffer.concat([ports(options), long(options.verificationTag ?? 1)], 12);
  const payload = options.payload ?? Uint8Array.of(11, 0, 0, 4);
  return ipFrame({ ...options, payload }, PROTOCOL.sctp, header, (body) => {
    body.writeUInt32LE(crc32c(body), 8);
  });
}

/** ICMP or ICMPv6: an echo, or an error that quotes a packet. */
export function icmp(options: IcmpOptions): Buffer {
  const { family } = parseAsWritten(options.from);
  const { type: name = 'echo', identifier = 0, sequence = 0, mtu, quote } = options;
  const [type, code] = typeof name === 'number' ? [name, 0] : ICMP_TYPES[name][family];
  const rest = mtu === undefined ? words(identifier, sequence) : long(mtu);
  const header = Buffer.concat([words((type << 8) | (options.code ?? code), 0), rest]);
  const { quoteLength = family === 4 ? 576 - 28 : 1280 - 48 } = options;
  const payload = quote ? splitFrame(quote).packet.subarray(0, quoteLength) : options.payload;
  const protocol = family === 4 ? PROTOCOL.icmp : PROTOCOL.icmpv6;
  return ipFrame({ ...options, payload }, protocol, header, (body) => {
    body.writeUInt16BE(family === 4 ? checksum(body) : transportChecksum(options, protocol, body), 2);
  });
}

function carried(frame: Uint8Array): { payload: Buffer; etherType: number; protocol: number } {
  const payload = splitFrame(frame).packet;
  return payload[0] >> 4 === 4
    ? { payload, etherType: ETHERTYPE_IPV4, protocol: PROTOCOL.ipv4 }
    : { payload, etherType: ETHERTYPE_IPV6, protocol: PROTOCOL.ipv6 };
}

/** The IP packet of a frame, inside GRE. */
export function gre(inner: Uint8Array, options: GreOptions): Buffer {
  const { payload, etherType } = carried(inner);
  const optional = [options.checksum ? 0 : undefined, undefined, options.key, options.sequence];
  const present = optional.reduce<number>((bits, v, i) => (v === undefined ? bits : bits | (0x8000 >> i)), 0);
  const header = Buffer.concat([
    words(present | ((options.recursion ?? 0) << 8), etherType),
    ...optional.filter((value) => value !== undefined).map(long),
  ]);
  return ipFrame({ ...options, payload }, PROTOCOL.gre, header, (body) => {
    if (options.checksum) body.writeUInt16BE(checksum(body), 4);
  });
}

/** The IP packet of a frame, directly inside another. */
export function ipip(inner: Uint8Array, options: TunnelOptions): Buffer {
  const { payload, protocol } = carried(inner);
  return ip({ ...options, payload, protocol });
}

/** The IP packet of a frame, inside GUE variant 0. The port defaults to 6080. */
export function gue(inner: Uint8Array, options: Omit<PortOptions, 'payload' | 'length'>): Buffer {
  const { payload, protocol } = carried(inner);
  const header = words(protocol, 0);
  return udp({ ...options, port: options.port ?? GUE_PORT, payload: Buffer.concat([header, payload]) });
}

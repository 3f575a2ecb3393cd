// A slow, plain decoder for assertions. It shares no packet code with the pipeline or the builders.
import { addressFromBytes, type Family } from '../platform/address.ts';

export interface DecodedPacket {
  family: Family;
  source: string;
  destination: string;
  /** The protocol after any extension headers. */
  protocol: number;
  trafficClass: number;
  ttl: number;
  /** The length of the whole packet, as its header states it. */
  length: number;
  /** The length of the IP header with its options or extension headers. */
  headerLength: number;
  /** The IP bytes, without the frame's padding. Shorter than `length` in a cut-off packet. */
  packet: Buffer;
  /** What follows the last header that was decoded. */
  payload: Buffer;
  /** Whether each checksum that can be checked is right: IPv4, TCP, UDP, ICMP, GRE, and those of `inner`. */
  checksumsValid: boolean;
  /** IPv4. */
  df?: boolean;
  id?: number;
  /** IPv6. */
  flowLabel?: number;
  extensions?: number[];
  /** Present in a fragment. The offset is in bytes. */
  fragment?: { id: number; offset: number; more: boolean };
  sourcePort?: number;
  port?: number;
  /** TCP flags, in the order `FSRPAUEC`. */
  flags?: string;
  /** The bytes of the TCP options with their padding, if there are any. */
  tcpOptions?: Buffer;
  icmp?: DecodedIcmp;
  tunnel?: 'gre' | 'ipip' | 'gue';
  /** GRE's recursion control field, and its key. */
  recursion?: number;
  key?: number;
  /** The packet in the tunnel. */
  inner?: DecodedPacket;
}

export interface DecodedIcmp {
  type: number;
  code: number;
  /** Of an echo or its reply. */
  identifier?: number;
  sequence?: number;
  /** Of a too-big error. */
  mtu?: number;
  /** The packet that an error quotes. */
  quote?: DecodedPacket;
}

export interface DecodedFrame extends DecodedPacket {
  sourceMac: string;
  destinationMac: string;
  /** Outermost first. */
  vlans: { type: '802.1Q' | '802.1ad'; id: number; priority: number }[];
  frameLength: number;
}

export interface DecodeOptions {
  /** The UDP port that means GUE. The default is 6080. */
  guePort?: number;
}

/** A right checksum makes the 16-bit words sum to a multiple of 0xffff. */
function sumsRight(...parts: Uint8Array[]): boolean {
  const bytes = Buffer.concat(parts);
  return bytes.reduce((sum, byte, i) => sum + (i % 2 === 0 ? 256 * byte : byte), 0) % 0xffff === 0;
}

function lengths(bytes: Buffer, length: number, headerLength: number) {
  const packet = bytes.subarray(0, length);
  return { length, headerLength, packet, payload: packet.subarray(headerLength) };
}

function readIpv4(bytes: Buffer): DecodedPacket {
  const headerLength = 4 * (bytes[0] & 15);
  const id = bytes.readUInt16BE(4);
  const field = bytes.readUInt16BE(6);
  return {
    family: 4,
    source: addressFromBytes(bytes.subarray(12, 16)).text,
    destination: addressFromBytes(bytes.subarray(16, 20)).text,
    protocol: bytes[9],
    trafficClass: bytes[1],
    ttl: bytes[8],
    ...lengths(bytes, bytes.readUInt16BE(2), headerLength),
    checksumsValid: sumsRight(bytes.subarray(0, headerLength)),
    df: (field & 0x4000) !== 0,
    id,
    ...(field & 0x3fff
      ? { fragment: { id, offset: 8 * (field & 0x1fff), more: (field & 0x2000) !== 0 } }
      : {}),
  };
}

function readIpv6(bytes: Buffer): DecodedPacket {
  const extensions: number[] = [];
  let fragment: DecodedPacket['fragment'];
  let protocol = bytes[6];
  let at = 40;
  while ([0, 43, 44, 51, 60].includes(protocol) && !fragment?.offset && at + 8 <= bytes.length) {
    extensions.push(protocol);
    let length = protocol === 51 ? 4 * (bytes[at + 1] + 2) : 8 * (bytes[at + 1] + 1);
    if (protocol === 44) {
      const field = bytes.readUInt16BE(at + 2);
      fragment = { id: bytes.readUInt32BE(at + 4), offset: field & 0xfff8, more: (field & 1) !== 0 };
      length = 8;
    }
    protocol = bytes[at];
    at += length;
  }
  return {
    family: 6,
    source: addressFromBytes(bytes.subarray(8, 24)).text,
    destination: addressFromBytes(bytes.subarray(24, 40)).text,
    protocol,
    trafficClass: (bytes.readUInt16BE(0) >> 4) & 0xff,
    ttl: bytes[7],
    ...lengths(bytes, 40 + bytes.readUInt16BE(4), at),
    checksumsValid: true,
    flowLabel: bytes.readUInt32BE(0) & 0xfffff,
    extensions,
    ...(fragment && { fragment }),
  };
}

function familyOf(bytes: Buffer): Family | undefined {
  if (bytes[0] >> 4 === 4 && bytes.length >= 20) return 4;
  return bytes[0] >> 4 === 6 && bytes.length >= 40 ? 6 : undefined;
}

function transportSumsRight({ family, protocol, packet, payload: body }: DecodedPacket): boolean {
  if (protocol === 1 || (protocol === 47 && body[0] & 0x80)) return sumsRight(body);
  if (![6, 17, 58].includes(protocol)) return true;
  // No checksum. IPv6 allows that only in a tunnel that is set up for it (RFC 6935).
  if (protocol === 17 && body[6] === 0 && body[7] === 0) return family === 4;
  const addresses = family === 4 ? packet.subarray(12, 20) : packet.subarray(8, 40);
  return sumsRight(addresses, Uint8Array.of(0, protocol, body.length >> 8, body.length), body);
}

function readIcmp(family: Family, body: Buffer, options: DecodeOptions): DecodedIcmp {
  const [type, code] = body;
  const icmp: DecodedIcmp = { type, code };
  if ((family === 4 ? [0, 8] : [128, 129]).includes(type)) {
    icmp.identifier = body.readUInt16BE(4);
    icmp.sequence = body.readUInt16BE(6);
  }
  if (family === 4 && type === 3 && code === 4) icmp.mtu = body.readUInt16BE(6);
  if (family === 6 && type === 2) icmp.mtu = body.readUInt32BE(4);
  const isError = family === 4 ? [3, 4, 5, 11, 12].includes(type) : type < 128;
  if (isError && familyOf(body.subarray(8))) icmp.quote = decodePacket(body.subarray(8), options);
  return icmp;
}

/** Notes a tunnel, and decodes its packet if that is of the family that the tunnel's header names. */
function readTunnel(
  tunnel: DecodedPacket['tunnel'],
  payload: Buffer,
  family: Family | undefined,
  options: DecodeOptions,
): Partial<DecodedPacket> {
  const matches = family !== undefined && familyOf(payload) === family;
  return { tunnel, payload, ...(matches && { inner: decodePacket(payload, options) }) };
}

const FAMILY_OF_PROTOCOL = new Map<number, Family>().set(4, 4).set(41, 6);
const FAMILY_OF_ETHERTYPE = new Map<number, Family>().set(0x0800, 4).set(0x86dd, 6);

function readGre(body: Buffer, options: DecodeOptions): Partial<DecodedPacket> {
  const keyAt = body[0] & 0x80 ? 8 : 4;
  const hasKey = (body[0] & 0x20) !== 0;
  const length = keyAt + (hasKey ? 4 : 0) + (body[0] & 0x10 ? 4 : 0);
  return {
    recursion: body[0] & 7,
    ...(hasKey && body.length >= length && { key: body.readUInt32BE(keyAt) }),
    ...readTunnel('gre', body.subarray(length), FAMILY_OF_ETHERTYPE.get(body.readUInt16BE(2)), options),
  };
}

function readGue(body: Buffer, options: DecodeOptions): Partial<DecodedPacket> {
  // Variant 1 has no header: its two version bits are the top of the IP version.
  if (body[0] >> 6 === 1) return readTunnel('gue', body, familyOf(body), options);
  return readTunnel('gue', body.subarray(4 + 4 * (body[0] & 31)), FAMILY_OF_PROTOCOL.get(body[1]), options);
}

function readTransport(packet: DecodedPacket, options: DecodeOptions): Partial<DecodedPacket> {
  const { family, protocol, payload: body } = packet;
  if (body.length < 4) return {};
  const ports = { sourcePort: body.readUInt16BE(0), port: body.readUInt16BE(2) };
  switch (protocol) {
    case 6: {
      if (body.length < 14) return { ...ports, payload: Buffer.alloc(0) };
      const flags = [...'FSRPAUEC'].filter((_, bit) => body[13] & (1 << bit)).join('');
      const end = 4 * (body[12] >> 4);
      const tcpOptions = body.subarray(20, end);
      return { ...ports, flags, ...(tcpOptions.length > 0 && { tcpOptions }), payload: body.subarray(end) };
    }
    case 17: {
      const payload = body.subarray(8);
      return {
        ...ports,
        payload,
        ...(ports.port === (options.guePort ?? 6080) && readGue(payload, options)),
      };
    }
    case 132:
      return { ...ports, payload: body.subarray(12) };
    case 1:
    case 58:
      return body.length < 8 ? {} : { icmp: readIcmp(family, body, options), payload: body.subarray(8) };
    case 47:
      return readGre(body, options);
    case 4:
    case 41:
      return readTunnel('ipip', body, FAMILY_OF_PROTOCOL.get(protocol), options);
    default:
      return {};
  }
}

/** Decodes an IP packet that has no frame around it. */
function decodePacket(packet: Uint8Array, options: DecodeOptions = {}): DecodedPacket {
  const bytes = Buffer.from(packet);
  const family = familyOf(bytes);
  if (!family) throw new RangeError(`Not an IP header: ${bytes.toString('hex', 0, 40)}`);
  const ip = family === 4 ? readIpv4(bytes) : readIpv6(bytes);
  if (ip.fragment?.offset) return ip;
  const transport = readTransport(ip, options);
  const isWhole = ip.packet.length === ip.length && !ip.fragment?.more;
  const checksumsValid =
    ip.checksumsValid && (!isWhole || transportSumsRight(ip)) && transport.inner?.checksumsValid !== false;
  return { ...ip, ...transport, checksumsValid };
}

function macText(bytes: Buffer): string {
  return [...bytes].map((byte) => byte.toString(16).padStart(2, '0')).join(':');
}

/** Decodes an Ethernet frame, and throws if it holds no IP packet. */
export function decode(frame: Uint8Array, options: DecodeOptions = {}): DecodedFrame {
  const bytes = Buffer.from(frame);
  const vlans: DecodedFrame['vlans'] = [];
  let at = 12;
  for (; [0x8100, 0x88a8].includes(bytes.readUInt16BE(at)); at += 4) {
    const type = bytes.readUInt16BE(at) === 0x8100 ? '802.1Q' : '802.1ad';
    vlans.push({ type, id: bytes.readUInt16BE(at + 2) & 0xfff, priority: bytes[at + 2] >> 5 });
  }
  const etherType = bytes.readUInt16BE(at);
  const family = FAMILY_OF_ETHERTYPE.get(etherType);
  if (!family || familyOf(bytes.subarray(at + 2)) !== family) {
    throw new RangeError(`The frame holds no IP packet that fits its EtherType, 0x${etherType.toString(16)}`);
  }
  return {
    destinationMac: macText(bytes.subarray(0, 6)),
    sourceMac: macText(bytes.subarray(6, 12)),
    vlans,
    frameLength: bytes.length,
    ...decodePacket(bytes.subarray(at + 2), options),
  };
}

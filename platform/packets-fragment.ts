import { checksum, EXTENSION_TYPES, splitFrame, words } from './packets-ip.ts';

const DONT_FRAGMENT = 0x4000;
const MORE_FRAGMENTS = 0x2000;
const OFFSET_MASK = 0x1fff;

/** The next piece of `data`, which starts at `offset`. Each piece but the last is a multiple of 8 long. */
function pieceOf(data: Buffer, offset: number, room: number): Buffer {
  if (data.length - offset <= room) return data.subarray(offset);
  if (room < 8) throw new RangeError('The MTU leaves no room for 8 bytes after the headers');
  return data.subarray(offset, offset + (room & ~7));
}

/** The header of later fragments: it keeps only the options with the copied flag (RFC 791). */
function laterHeader(header: Buffer): Buffer {
  const parts = [header.subarray(0, 20)];
  for (let at = 20; at < header.length && header[at] !== 0; ) {
    const length = header[at] === 1 ? 1 : Math.max(2, header[at + 1] ?? 0);
    if (header[at] & 0x80) parts.push(header.subarray(at, at + length));
    at += length;
  }
  return Buffer.concat(parts, (Buffer.concat(parts).length + 3) & ~3);
}

function fragmentIpv4(packet: Buffer, mtu: number, id: number = packet.readUInt16BE(4)): Buffer[] {
  const first = packet.subarray(0, 4 * (packet[0] & 15));
  const data = packet.subarray(first.length);
  const field = packet.readUInt16BE(6);
  const fragments: Buffer[] = [];
  for (let offset = 0; offset < data.length; ) {
    const header = offset === 0 ? Buffer.from(first) : laterHeader(first);
    const piece = pieceOf(data, offset, mtu - header.length);
    const more = offset + piece.length < data.length ? MORE_FRAGMENTS : 0;
    header[0] = 0x40 | (header.length / 4);
    const position = (field & OFFSET_MASK) + offset / 8;
    const flags = (field & (DONT_FRAGMENT | MORE_FRAGMENTS)) | more;
    header.set(words(header.length + piece.length, id, flags | position), 2);
    header.writeUInt16BE(0, 10);
    header.writeUInt16BE(checksum(header), 10);
    fragments.push(Buffer.concat([header, piece]));
    offset += piece.length;
  }
  return fragments;
}

/** Finds the headers that every fragment repeats (RFC 8200 section 4.5), and their last next-header byte. */
function repeatedHeaders(packet: Buffer): { length: number; nextAt: number } {
  const { routing, destination, 'hop-by-hop': hopByHop } = EXTENSION_TYPES;
  let repeated = { length: 40, nextAt: 6 };
  for (let at = 40, type = packet[6]; [hopByHop, routing, destination].includes(type); ) {
    const end = at + 8 * (packet[at + 1] + 1);
    if (type !== destination) repeated = { length: end, nextAt: at };
    [type, at] = [packet[at], end];
  }
  return repeated;
}

function fragmentIpv6(packet: Buffer, mtu: number, id = 1): Buffer[] {
  const { length, nextAt } = repeatedHeaders(packet);
  const data = packet.subarray(length);
  const fragments: Buffer[] = [];
  for (let offset = 0; offset < data.length; ) {
    const piece = pieceOf(data, offset, mtu - length - 8);
    const more = offset + piece.length < data.length ? 1 : 0;
    const header = words(packet[nextAt] << 8, offset | more, id >>> 16, id & 0xffff);
    const fragment = Buffer.concat([packet.subarray(0, length), header, piece]);
    fragment[nextAt] = EXTENSION_TYPES.fragment;
    fragment.writeUInt16BE(fragment.length - 40, 4);
    fragments.push(fragment);
    offset += piece.length;
  }
  return fragments;
}

/**
 * Cuts a frame's packet into fragments of at most `mtu` bytes, in order, each in a frame like the first.
 * A packet that fits comes back whole. `id` defaults to an IPv4 packet's own, and to 1 for IPv6.
 */
export function fragment(frame: Uint8Array, mtu: number, options: { id?: number } = {}): Buffer[] {
  const { link, packet } = splitFrame(frame);
  if (packet.length <= mtu) return [Buffer.from(frame)];
  const cut = packet[0] >> 4 === 4 ? fragmentIpv4 : fragmentIpv6;
  return cut(packet, mtu, options.id).map((piece) => Buffer.concat([link, piece]));
}

import { isIPv4, isIPv6 } from 'node:net';
import ipaddr from 'ipaddr.js';
import { leadingZero, UserError } from './errors.ts';

export type Family = 4 | 6;

export interface Address {
  readonly family: Family;
  /** Dotted decimal, or the form of RFC 5952 section 4. */
  readonly text: string;
  readonly bytes: Uint8Array;
}

export interface Prefix {
  readonly address: Address;
  readonly length: number;
  /** Such as `192.0.2.0/24`. It always has a length. */
  readonly text: string;
}

export interface PortRange {
  readonly first: number;
  readonly last: number;
}

/** Sixteen bytes are always IPv6, as they are in a packet. */
export function addressFromBytes(bytes: Uint8Array): Address {
  const parsed = ipaddr.fromByteArray([...bytes]);
  const text = parsed instanceof ipaddr.IPv6 ? parsed.toRFC5952String() : parsed.toString();
  return { family: bytes.length === 4 ? 4 : 6, text, bytes: Uint8Array.from(bytes) };
}

/** `::ffff:0:0/96`, under which a dual-stack socket shows IPv4 addresses (RFC 4291 section 2.5.5.2). */
const MAPPED = Uint8Array.of(0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff);

function unmapped(address: Address): Address {
  const { family, bytes } = address;
  const isMapped = family === 6 && MAPPED.every((byte, i) => bytes[i] === byte);
  return isMapped ? addressFromBytes(bytes.subarray(MAPPED.length)) : address;
}

/**
 * Reads an IPv4 or IPv6 address, and throws on a spelling that programs read in different ways.
 * `::ffff:192.0.2.1` is the IPv4 address 192.0.2.1.
 */
export function parseAddress(input: string): Address {
  return unmapped(parseAsWritten(input));
}

/** As `parseAddress`, but IPv6 text stays IPv6. It is for a pattern of bits that names no host. */
export function parseAsWritten(input: string): Address {
  const text = input.trim();
  if (isIPv4(text)) {
    const [a, b, c, d] = text.split('.');
    return { family: 4, text, bytes: new Uint8Array([+a, +b, +c, +d]) };
  }
  if (isIPv6(text) && !text.includes('%')) {
    // ipaddr.js would read "::1.2.3.4" as "::ffff:1.2.3.4".
    const spelt = text.replace(/^::(?=\d+\.)/, '0::');
    return addressFromBytes(Uint8Array.from(ipaddr.IPv6.parse(spelt).toByteArray()));
  }
  if (/^\d+(\.\d+){3}$/.test(text) && /(^|\.)0\d/.test(text)) throw leadingZero(input);
  const shown = JSON.stringify(input);
  throw new UserError(`${shown} is not an IP address. Write one like 192.0.2.1 or 2001:db8::1`);
}

/** The prefix of the given length that holds the address. */
export function prefixOf(address: Address, length: number): Prefix {
  const bytes = address.bytes.map((byte, i) => byte & (0xff00 >> Math.min(8, Math.max(0, length - 8 * i))));
  const network = length === 8 * bytes.length ? address : addressFromBytes(bytes);
  return { address: network, length, text: `${network.text}/${length}` };
}

/** Reads `address/length`, whose address may have bits set past the length. With no length, it is the full one. */
export function parseWithLength(input: string): { readonly address: Address; readonly length: number } {
  const [first, second, ...rest] = input.split('/');
  const written = parseAsWritten(first);
  // Lists of IPv6 ranges to block name this one, and do not mean all of IPv4 by it.
  const isWholeRange = Number(second) === 8 * MAPPED.length;
  const address = isWholeRange ? written : unmapped(written);
  if (second === undefined) return { address, length: 8 * address.bytes.length };
  const most = 8 * written.bytes.length;
  const least = most - 8 * address.bytes.length;
  const length = Number(second);
  if (rest.length > 0 || !/^\d{1,3}$/.test(second.trim()) || length < least || length > most) {
    const advice = least > 0 ? `, or write the address as ${address.text}` : '';
    throw new UserError(`${JSON.stringify(input)} has a bad prefix length. Use ${least} to ${most}${advice}`);
  }
  if (/^0\d/.test(second.trim())) throw leadingZero(input);
  return { address, length: length - least };
}

/** Reads `address/length`. A bare address is a prefix of full length. `::ffff:192.0.2.0/120` is 192.0.2.0/24. */
export function parsePrefix(input: string): Prefix {
  const { address, length } = parseWithLength(input);
  const prefix = prefixOf(address, length);
  if (prefix.address.text !== address.text) {
    const advice = `Write ${prefix.text} or ${address.text}`;
    throw new UserError(`${JSON.stringify(input)} has bits set past its length. ${advice}`);
  }
  return prefix;
}

export function prefixContains(prefix: Prefix, address: Address): boolean {
  return prefix.address.family === address.family && prefixOf(address, prefix.length).text === prefix.text;
}

/** The address as a batch holds it: big-endian words, one for IPv4 and four for IPv6. */
export function addressWords(address: Address): Int32Array {
  const view = new DataView(address.bytes.buffer, address.bytes.byteOffset);
  return Int32Array.from({ length: address.bytes.length / 4 }, (_, i) => view.getInt32(4 * i));
}

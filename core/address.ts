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

export function addressFromBytes(bytes: Uint8Array): Address {
  const parsed = ipaddr.fromByteArray([...bytes]);
  const text = parsed instanceof ipaddr.IPv6 ? parsed.toRFC5952String() : parsed.toString();
  return { family: bytes.length === 4 ? 4 : 6, text, bytes: Uint8Array.from(bytes) };
}

/** Reads an IPv4 or IPv6 address, and throws on a spelling that programs read in different ways. */
export function parseAddress(input: string): Address {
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

/** Reads `address/length`. A bare address is a prefix of full length. */
export function parsePrefix(input: string): Prefix {
  const [first, second, ...rest] = input.split('/');
  const address = parseAddress(first);
  const bits = 8 * address.bytes.length;
  if (second === undefined) return prefixOf(address, bits);
  const shown = JSON.stringify(input);
  if (rest.length > 0 || !/^\d{1,3}$/.test(second.trim()) || Number(second) > bits) {
    throw new UserError(`${shown} has a bad prefix length. Use 0 to ${bits}`);
  }
  if (/^0\d/.test(second.trim())) throw leadingZero(input);
  const prefix = prefixOf(address, Number(second));
  if (prefix.address.text !== address.text) {
    throw new UserError(`${shown} has bits set past its length. Write ${prefix.text} or ${address.text}`);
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

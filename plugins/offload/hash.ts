// The switch's hash, as README.md defines it. It is Bob Jenkins's lookup3 twice over, since that is the
// one hash of Open vSwitch's `multipath` action that does not change with the processor it was built for.
import type { Flows } from 'maglev-lb';

const START = 0xdeadbeef | 0;
/** The second round hashes a MAC address: 16 bits for the client, and the two ports. */
const KEY_BYTES = 6;

function rotate(word: number, bits: number): number {
  return (word << bits) | (word >>> (32 - bits));
}

/** lookup3 reads little-endian words, and a batch holds big-endian ones. */
function swap(word: number): number {
  return (rotate(word, 8) & 0x00ff00ff) | (rotate(word, 24) & ~0x00ff00ff);
}

function finish(a0: number, b0: number, c0: number): number {
  const c1 = ((c0 ^ b0) - rotate(b0, 14)) | 0;
  const a1 = ((a0 ^ c1) - rotate(c1, 11)) | 0;
  const b1 = ((b0 ^ a1) - rotate(a1, 25)) | 0;
  const c2 = ((c1 ^ b1) - rotate(b1, 16)) | 0;
  const a2 = ((a1 ^ c2) - rotate(c2, 4)) | 0;
  const b2 = ((b1 ^ a2) - rotate(a2, 14)) | 0;
  return ((c2 ^ b2) - rotate(b2, 24)) | 0;
}

function hashIpv4(word: number, seed: number): number {
  const start = (START + 4 + seed) | 0;
  return finish((start + swap(word)) | 0, start, start);
}

function hashIpv6(words: Int32Array, at: number, seed: number): number {
  const start = (START + 16 + seed) | 0;
  let a = (start + swap(words[at])) | 0;
  let b = (start + swap(words[at + 1])) | 0;
  let c = (start + swap(words[at + 2])) | 0;
  a = (a - c) ^ rotate(c, 4);
  c = (c + b) | 0;
  b = (b - a) ^ rotate(a, 6);
  a = (a + c) | 0;
  c = (c - b) ^ rotate(b, 8);
  b = (b + a) | 0;
  a = (a - c) ^ rotate(c, 16);
  c = (c + b) | 0;
  b = (b - a) ^ rotate(a, 19);
  a = (a + c) | 0;
  c = (c - b) ^ rotate(b, 4);
  b = (b + a) | 0;
  return finish((a + swap(words[at + 3])) | 0, b, c);
}

/** The slot that a switch picks for packet `i`, in a table of `size`. */
export function switchSlot(flows: Flows, i: number, withPorts: boolean, seed: number, size: number): number {
  const { source } = flows;
  const low = seed & 0xffff;
  const client = flows.family[i] === 4 ? hashIpv4(source[4 * i], low) : hashIpv6(source, 4 * i, low);
  const first = (client << 16) | (withPorts ? flows.sourcePort[i] : 0);
  const second = withPorts ? flows.destinationPort[i] << 16 : 0;
  const start = (START + KEY_BYTES + (seed >>> 16)) | 0;
  return (finish((start + swap(first)) | 0, (start + swap(second)) | 0, start) >>> 0) % size;
}

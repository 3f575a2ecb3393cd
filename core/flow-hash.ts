// The hash that places a flow. Balancers of every version must agree on it: see docs/reference/mapping.md.
import type { Batch } from './forward/api.ts';

/** The columns that name a flow. A batch has them. */
export type Flows = Pick<
  Batch,
  'family' | 'protocol' | 'source' | 'destination' | 'sourcePort' | 'destinationPort'
>;

export enum HashFields {
  /** Both addresses, both ports and the protocol. */
  fiveTuple = 0,
  /** Both addresses and the protocol. */
  threeTuple = 1,
  /** The source address. */
  client = 2,
}

// The steps of MurmurHash3, x86 32-bit form.

function scramble(word: number): number {
  const product = Math.imul(word, 0xcc9e2d51 | 0);
  return Math.imul((product << 15) | (product >>> 17), 0x1b873593);
}

function mix(hash: number, word: number): number {
  const mixed = hash ^ scramble(word);
  return (Math.imul((mixed << 13) | (mixed >>> 19), 5) + (0xe6546b64 | 0)) | 0;
}

function finish(state: number, bytes: number): number {
  let hash = state ^ bytes;
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b | 0);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35 | 0);
  return hash ^ (hash >>> 16);
}

function mixAddress(state: number, words: Int32Array, at: number, count: number): number {
  let hash = mix(state, words[at]);
  for (let w = 1; w < count; w++) hash = mix(hash, words[at + w]);
  return hash;
}

/** A 31-bit hash of packet `i`'s flow, the same on every balancer that has the same seed. */
export function flowHash(batch: Flows, i: number, fields: HashFields, seed: number): number {
  const addressWords = batch.family[i] === 4 ? 1 : 4;
  let hash = mixAddress(seed, batch.source, 4 * i, addressWords);
  let words = addressWords;
  if (fields !== HashFields.client) {
    hash = mix(mixAddress(hash, batch.destination, 4 * i, addressWords), batch.protocol[i]);
    words += addressWords + 1;
  }
  if (fields === HashFields.fiveTuple) {
    hash = mix(hash, (batch.sourcePort[i] << 16) | batch.destinationPort[i]);
    words++;
  }
  return finish(hash, 4 * words) >>> 1;
}

/** MurmurHash3 of some bytes, unsigned. */
export function hashBytes(bytes: Uint8Array, seed: number): number {
  let hash = seed | 0;
  let word = 0;
  for (let at = 0; at < bytes.length; at++) {
    word |= bytes[at] << (8 * (at & 3));
    if ((at & 3) === 3) {
      hash = mix(hash, word);
      word = 0;
    }
  }
  return finish(hash ^ scramble(word), bytes.length) >>> 0;
}

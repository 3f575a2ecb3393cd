// Prefixes of both families in one sorted array, which packet threads search by halves.
import { addressWords, type Prefix } from '../platform/address.ts';

declare const prefixSet: unique symbol;
/** Prefixes in shared memory. Give one to the packet threads with `build.set`. */
export type PrefixSet = Int32Array & { readonly [prefixSet]: true };

enum Entry {
  family = 0,
  length = 1,
  /** Four big-endian words. */
  address = 2,
  words = 6,
}

/** Where an address lies from an entry's prefix: negative before it, 0 inside it, positive after it. */
function compare(set: Int32Array, entry: number, family: number, words: Int32Array, at: number): number {
  if (family !== set[entry + Entry.family]) return family - set[entry + Entry.family];
  for (let w = 0, bits = set[entry + Entry.length]; bits > 0; w++, bits -= 32) {
    const word = words[at + w];
    const first = set[entry + Entry.address + w];
    if (Math.clz32(word ^ first) < Math.min(bits, 32)) return word >>> 0 < first >>> 0 ? -1 : 1;
  }
  return 0;
}

/** `memory` is the `Build`, for a set that lasts as long as its generation, or the `Controller`. */
export function buildPrefixSet(
  memory: { allocate(length: number): Int32Array },
  prefixes: readonly Prefix[],
): PrefixSet {
  const sorted = prefixes.toSorted(
    (a, b) =>
      a.address.family - b.address.family ||
      Buffer.compare(a.address.bytes, b.address.bytes) ||
      a.length - b.length,
  );
  const set = memory.allocate(sorted.length * Entry.words);
  let end = 0;
  for (const { address, length } of sorted) {
    const words = addressWords(address);
    // The search needs entries that do not overlap, and a prefix inside the last one adds nothing.
    if (end > 0 && compare(set, end - Entry.words, address.family, words, 0) === 0) continue;
    set.set([address.family, length, ...words], end);
    end += Entry.words;
  }
  return set.subarray(0, end) as PrefixSet;
}

/** Whether a prefix of the set holds the address that starts at `words[at]`. */
export function prefixSetHas(set: PrefixSet, family: number, words: Int32Array, at: number): boolean {
  for (let low = 0, high = (set.length / Entry.words) | 0; low < high; ) {
    const middle = (low + high) >> 1;
    const order = compare(set, middle * Entry.words, family, words, at);
    if (order === 0) return true;
    if (order < 0) high = middle;
    else low = middle + 1;
  }
  return false;
}

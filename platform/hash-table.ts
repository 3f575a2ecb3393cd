import { randomInt } from 'node:crypto';

const NO_ENTRY = -1;
const MOST_ENTRIES = 2 ** 24;
const MOST_KEY_WORDS = 16;

function checkCount(name: string, value: number, most: number): void {
  if (!Number.isInteger(value) || value < 1 || value > most)
    throw new RangeError(`a hash table's ${name} must be a whole number from 1 to ${most}, not ${value}`);
}

/**
 * A table of fixed size for one thread. It gives each key an entry: a number below `capacity` that stays the same
 * until the key is removed. Keep your values in typed arrays of that length. Only the constructor allocates.
 */
export class HashTable {
  readonly capacity: number;
  /** The length of a key, in 32-bit words. */
  readonly keyWords: number;
  /** The key of each entry, from `entry * keyWords`. Only read it. */
  readonly keys: Int32Array;

  /** The first entry of each bucket's chain. */
  private readonly buckets: Int32Array;
  /** By entry: the next one of its chain, or the next spare one. */
  private readonly next: Int32Array;
  private readonly inUse: Uint8Array;
  /** It is secret, so that no sender can pick keys that share a chain. No result depends on it. */
  private readonly seed = randomInt(2 ** 30);
  private spare = 0;
  private count = 0;

  constructor({ capacity, keyWords }: { readonly capacity: number; readonly keyWords: number }) {
    checkCount('capacity', capacity, MOST_ENTRIES);
    checkCount('keyWords', keyWords, MOST_KEY_WORDS);
    this.capacity = capacity;
    this.keyWords = keyWords;
    this.keys = new Int32Array(capacity * keyWords);
    this.buckets = new Int32Array(2 ** Math.ceil(Math.log2(capacity))).fill(NO_ENTRY);
    this.next = new Int32Array(capacity).map((_, entry) => entry + 1);
    this.inUse = new Uint8Array(capacity);
  }

  /** The number of keys. */
  get size(): number {
    return this.count;
  }

  /** Whether an entry holds a key. */
  isUsed(entry: number): boolean {
    return this.inUse[entry] === 1;
  }

  /** The entry of the key that starts at `words[at]`, or `NONE`. */
  find(words: Int32Array, at: number): number {
    return this.search(this.bucketOf(words, at), words, at);
  }

  /** Like `find`, but gives a new key an entry. It returns `NONE` only if all `capacity` entries are in use. */
  add(words: Int32Array, at: number): number {
    const { buckets, next, keys, keyWords } = this;
    const bucket = this.bucketOf(words, at);
    const known = this.search(bucket, words, at);
    if (known !== NO_ENTRY || this.count === this.capacity) return known;
    const entry = this.spare;
    this.spare = next[entry];
    for (let w = 0; w < keyWords; w++) keys[entry * keyWords + w] = words[at + w];
    next[entry] = buckets[bucket];
    buckets[bucket] = entry;
    this.inUse[entry] = 1;
    this.count++;
    return entry;
  }

  /** Frees an entry for another key, and moves no other. One that is not in use is left as it is. */
  remove(entry: number): void {
    if (!this.isUsed(entry)) return;
    const { buckets, next } = this;
    const bucket = this.bucketOf(this.keys, entry * this.keyWords);
    let before = NO_ENTRY;
    for (let at = buckets[bucket]; at !== entry; at = next[at]) {
      if (at === NO_ENTRY) throw new Error("a hash table's keys were written to. Only read them");
      before = at;
    }
    if (before === NO_ENTRY) buckets[bucket] = next[entry];
    else next[before] = next[entry];
    next[entry] = this.spare;
    this.spare = entry;
    this.inUse[entry] = 0;
    this.count--;
  }

  private bucketOf(words: Int32Array, at: number): number {
    let hash = this.seed;
    for (let w = 0; w < this.keyWords; w++) {
      // Two rounds a word. After one, the next word could undo a flipped top bit, whatever the seed.
      hash = Math.imul(hash ^ words[at + w], 0x85ebca6b | 0);
      hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35 | 0);
      hash ^= hash >>> 16;
    }
    return hash & (this.buckets.length - 1);
  }

  private search(bucket: number, words: Int32Array, at: number): number {
    const { next, keys, keyWords } = this;
    for (let entry = this.buckets[bucket]; entry !== NO_ENTRY; entry = next[entry]) {
      let same = 0;
      while (same < keyWords && keys[entry * keyWords + same] === words[at + same]) same++;
      if (same === keyWords) return entry;
    }
    return NO_ENTRY;
  }
}

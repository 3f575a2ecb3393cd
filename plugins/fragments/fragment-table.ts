// One thread's datagrams: a chained hash table of fixed size, whose entries also stand in lists by age.
import { randomFillSync } from 'node:crypto';
import { NONE } from 'maglev-lb';
import { avalanche, KEY_WORDS } from './datagram.ts';

/** Words of an entry, after its key. An entry is named by the index of its first word. */
export enum Entry {
  // Links, which are the table's own.
  chain = 10,
  older = 11,
  newer = 12,
  list = 13,
  /** When it joined its list, in milliseconds. */
  since = 14,
  // While it waits: the ends of its queue of held fragments.
  firstHeld = 15,
  lastHeld = 16,
  // Once it is decided: what happened to the first fragment.
  /** Of the backend, or 0 if there is none. */
  identity = 17,
  vip = 18,
  flags = 19,
  tunnelBytes = 20,
  headersEnd = 21,
  /** The sum of `termOf` over the fragments that have left. */
  balance = 22,
  words = 23,
}

export enum List {
  /** Later fragments have come, and the first has not. */
  waiting = 0,
  decided = 1,
}

export class FragmentTable {
  readonly words: Int32Array;
  /** These three are by `List`. */
  readonly sizes = new Int32Array(2);
  readonly oldest = Int32Array.of(NONE, NONE);
  private readonly newest = Int32Array.of(NONE, NONE);
  private readonly buckets: Int32Array;
  private readonly shift: number;
  private readonly secret = randomFillSync(new Int32Array(2 * KEY_WORDS));
  private spare = NONE;
  /** Entries from here up have never been used, so their pages cost no memory. */
  private untouched = 0;

  constructor(capacity: number) {
    this.words = new Int32Array(capacity * Entry.words);
    this.shift = Math.clz32(capacity);
    this.buckets = new Int32Array(2 ** (32 - this.shift)).fill(NONE);
  }

  /** The entry for the key at `k` in `keys`, or `NONE`. */
  find(keys: Int32Array, k: number): number {
    const { words } = this;
    let entry = this.buckets[this.bucketOf(keys, k)];
    for (; entry !== NONE; entry = words[entry + Entry.chain]) {
      let w = 0;
      while (w < KEY_WORDS && words[entry + w] === keys[k + w]) w++;
      if (w === KEY_WORDS) break;
    }
    return entry;
  }

  /** Adds a key that is not there, as the newest of a list. The caller has made room. */
  add(keys: Int32Array, k: number, list: List, now: number): number {
    const { words, buckets } = this;
    let entry = this.spare;
    if (entry === NONE) {
      entry = this.untouched;
      this.untouched += Entry.words;
    } else {
      this.spare = words[entry + Entry.chain];
    }
    for (let w = 0; w < KEY_WORDS; w++) words[entry + w] = keys[k + w];
    const bucket = this.bucketOf(keys, k);
    words[entry + Entry.chain] = buckets[bucket];
    buckets[bucket] = entry;

    const older = this.newest[list];
    if (older === NONE) this.oldest[list] = entry;
    else words[older + Entry.newer] = entry;
    this.newest[list] = entry;
    this.sizes[list]++;
    words[entry + Entry.older] = older;
    words[entry + Entry.newer] = NONE;
    words[entry + Entry.list] = list;
    words[entry + Entry.since] = now;
    words[entry + Entry.firstHeld] = NONE;
    return entry;
  }

  remove(entry: number): void {
    const { words, buckets } = this;
    const bucket = this.bucketOf(words, entry);
    if (buckets[bucket] === entry) {
      buckets[bucket] = words[entry + Entry.chain];
    } else {
      let before = buckets[bucket];
      while (words[before + Entry.chain] !== entry) before = words[before + Entry.chain];
      words[before + Entry.chain] = words[entry + Entry.chain];
    }
    words[entry + Entry.chain] = this.spare;
    this.spare = entry;

    const list = words[entry + Entry.list];
    const older = words[entry + Entry.older];
    const newer = words[entry + Entry.newer];
    if (older === NONE) this.oldest[list] = newer;
    else words[older + Entry.newer] = newer;
    if (newer === NONE) this.newest[list] = older;
    else words[newer + Entry.older] = older;
    this.sizes[list]--;
  }

  /** Each 16-bit half has a random multiplier. Without the secret, no choice of keys makes long chains. */
  private bucketOf(keys: Int32Array, k: number): number {
    const { secret } = this;
    let sum = 0;
    for (let w = 0; w < KEY_WORDS; w++) {
      const word = keys[k + w];
      sum = (sum + Math.imul(word & 0xffff, secret[2 * w]) + Math.imul(word >>> 16, secret[2 * w + 1])) | 0;
    }
    return avalanche(sum) >>> this.shift;
  }
}

// A fixed-size table of flows of one address family, in shared memory. One thread writes it; any may read.
//
// A bucket is a header word and three entries: for IPv4, one cache line. The header has a tag byte for each
// entry, 0 when it is free, and then a count of the flows that went on past this bucket because it was full.

export const MISSING = -1;

/** Words of an entry. The two addresses follow. */
export enum Entry {
  /** The expiry time, the state and the protocol: see flow-state.ts. */
  stamp = 0,
  backend = 1,
  ports = 2,
  addresses = 3,
}

export const ENTRIES = 3;
const TAG_BITS = 0x808080;
const EACH_TAG = 0x010101;
const ONE_OVERFLOW = 1 << 24;
/** A flow lies at most this far from its own bucket, which keeps an overflow count within its byte. */
const REACH = 64;
/** Buckets share this many counts of changes. */
const VERSIONS = 1024;
export const PROTOCOL_MASK = 0xff;

export interface TableMemory {
  readonly family: 4 | 6;
  readonly capacity: number;
  readonly buckets: Int32Array;
  readonly versions: Int32Array;
  /** Random for each process, so that no sender can aim flows at one bucket. */
  readonly secret: Int32Array;
}

export function entryWordsOf(family: 4 | 6): number {
  return Entry.addresses + (family === 4 ? 2 : 8);
}

/** An IPv4 flow gets 32 bytes and an IPv6 flow 64, which leaves about a third of the entries free. */
export function allocateTable(
  family: 4 | 6,
  capacity: number,
  secret: Int32Array,
  allocate: (length: number) => Int32Array,
): TableMemory {
  const bucketWords = 1 + ENTRIES * entryWordsOf(family);
  const buckets = Math.max(
    Math.ceil(capacity / ENTRIES),
    Math.floor((capacity * (family === 4 ? 8 : 16)) / bucketWords),
  );
  return { family, capacity, buckets: allocate(buckets * bucketWords), versions: allocate(VERSIONS), secret };
}

function stir(hash: number, word: number): number {
  const product = Math.imul(hash ^ word, 0x9e3779b1 | 0);
  return product ^ (product >>> 15);
}

function tagOf(hash: number): number {
  return (hash & 0x7f) | 0x80;
}

/** Sets the top bit of each of a header's tags that equals the one in `tags`, and at times a neighbour's. */
function matchingTags(header: number, tags: number): number {
  const difference = header ^ tags;
  return (difference - EACH_TAG) & ~difference & TAG_BITS;
}

/** 0 if two IPv6 addresses are the same. */
function differ(a: Int32Array, i: number, b: Int32Array, j: number): number {
  return (a[i] ^ b[j]) | (a[i + 1] ^ b[j + 1]) | (a[i + 2] ^ b[j + 2]) | (a[i + 3] ^ b[j + 3]);
}

/** A key is two addresses, each from word `at` of its array, a word of both ports, and a protocol. */
export class FlowTable {
  readonly words: Int32Array;
  readonly capacity: number;
  readonly bucketCount: number;
  /** The writer's count of entries. */
  size = 0;

  private readonly wide: boolean;
  private readonly entryWords: number;
  private readonly bucketWords: number;
  private readonly scale: number;
  private readonly versions: Int32Array;
  private readonly secret: Int32Array;

  constructor(memory: TableMemory) {
    this.words = memory.buckets;
    this.capacity = memory.capacity;
    this.versions = memory.versions;
    this.secret = memory.secret;
    this.wide = memory.family === 6;
    this.entryWords = entryWordsOf(memory.family);
    this.bucketWords = 1 + ENTRIES * this.entryWords;
    this.bucketCount = (this.words.length / this.bucketWords) | 0;
    this.scale = this.bucketCount / 2 ** 31;
  }

  hash(source: Int32Array, from: number, destination: Int32Array, to: number, ports: number): number {
    const { secret } = this;
    let a = stir(secret[0], source[from]);
    let b = destination[to];
    if (this.wide) {
      a = stir(stir(a, source[from + 1]), source[from + 2]);
      b = stir(stir(stir(secret[1], b), destination[to + 1]), destination[to + 2]) ^ destination[to + 3];
      a = stir(a, source[from + 3]);
    }
    return stir(stir((a + secret[2]) | 0, b), ports);
  }

  /** The bucket in which the search for a flow starts. */
  home(hash: number): number {
    return ((hash >>> 1) * this.scale) | 0;
  }

  /** Reads the bucket into the cache. The result means nothing, but must be kept or V8 drops the read. */
  touch(bucket: number): number {
    const at = Math.imul(bucket, this.bucketWords);
    return this.wide ? this.words[at] ^ this.words[at + 16] ^ this.words[at + 32] : this.words[at];
  }

  /** As `touch`, for the next bucket if flows have gone on to it. It has no branch to guess wrong. */
  touchOverflow(bucket: number): number {
    const overflows = ((this.words[Math.imul(bucket, this.bucketWords)] >>> 24) + 255) >> 8;
    return this.touch(Math.min(bucket + overflows, this.bucketCount - 1));
  }

  /** The entry of its own bucket that most likely holds a flow, or `MISSING`. Check it with `holds`. */
  guess(bucket: number, hash: number): number {
    const start = Math.imul(bucket, this.bucketWords);
    const hits = matchingTags(this.words[start], Math.imul(tagOf(hash), EACH_TAG));
    return hits === 0 ? MISSING : (start + 1 + Math.imul((31 - Math.clz32(hits)) >> 3, this.entryWords)) | 0;
  }

  /** True if the bucket's header alone shows that the table lacks the flow. */
  lacks(bucket: number, hash: number): boolean {
    const header = this.words[Math.imul(bucket, this.bucketWords)];
    return (matchingTags(header, Math.imul(tagOf(hash), EACH_TAG)) | (header >>> 24)) === 0;
  }

  /** Where the flow's entry starts, or `MISSING`. For the writer alone. */
  find(
    hash: number,
    source: Int32Array,
    destination: Int32Array,
    at: number,
    ports: number,
    protocol: number,
  ): number {
    const tags = Math.imul(tagOf(hash), EACH_TAG);
    let bucket = this.home(hash);
    for (let left = REACH; left > 0; left--) {
      const start = Math.imul(bucket, this.bucketWords);
      const header = this.words[start];
      for (let hits = matchingTags(header, tags); hits !== 0; ) {
        const bit = 31 - Math.clz32(hits);
        const entry = start + 1 + (bit >> 3) * this.entryWords;
        if (this.holds(entry, source, destination, at, ports, protocol)) return entry;
        hits ^= 1 << bit;
      }
      if (header >>> 24 === 0) break;
      bucket = this.after(bucket);
    }
    return MISSING;
  }

  /**
   * `find` for any thread. It copies the stamp and the backend to `out`, and returns false without a flow.
   * An entry that is given to another flow during the read is seen by its version, and the read repeats.
   */
  read(
    source: Int32Array,
    destination: Int32Array,
    at: number,
    ports: number,
    protocol: number,
    out: Int32Array,
  ): boolean {
    const hash = this.hash(source, at, destination, at, ports);
    for (;;) {
      const entry = this.find(hash, source, destination, at, ports, protocol);
      if (entry === MISSING) return false;
      const bucket = (entry / this.bucketWords) | 0;
      const version = Atomics.load(this.versions, bucket % VERSIONS);
      const inUse = (Atomics.load(this.words, bucket * this.bucketWords) & this.tagMask(entry)) !== 0;
      const same = inUse && this.holds(entry, source, destination, at, ports, protocol);
      out[Entry.stamp] = Atomics.load(this.words, entry + Entry.stamp);
      out[Entry.backend] = Atomics.load(this.words, entry + Entry.backend);
      if (same && Atomics.load(this.versions, bucket % VERSIONS) === version) return true;
    }
  }

  /** Copies the entries of a bucket to `out`, none of them torn, and returns how many. For any thread. */
  copyBucket(bucket: number, out: Int32Array): number {
    const { words, entryWords } = this;
    const start = bucket * this.bucketWords;
    while ((words[start] & TAG_BITS) !== 0) {
      const version = Atomics.load(this.versions, bucket % VERSIONS);
      let count = 0;
      for (let used = Atomics.load(words, start) & TAG_BITS; used !== 0; used &= used - 1, count++) {
        const entry = start + 1 + ((31 - Math.clz32(used & -used)) >> 3) * entryWords;
        for (let w = 0; w < entryWords; w++) out[count * entryWords + w] = words[entry + w];
      }
      if (Atomics.load(this.versions, bucket % VERSIONS) === version) return count;
    }
    return 0;
  }

  /** Adds a flow that `find` has not found. Returns false if there is no room. */
  insert(
    hash: number,
    source: Int32Array,
    destination: Int32Array,
    at: number,
    ports: number,
    stamp: number,
    backend: number,
  ): boolean {
    if (this.size >= this.capacity) return false;
    const { words } = this;
    const home = this.home(hash);
    let bucket = home;
    for (
      let left = REACH;
      (words[bucket * this.bucketWords] & TAG_BITS) === TAG_BITS;
      bucket = this.after(bucket)
    ) {
      if (--left === 0) return false;
    }
    this.addOverflow(home, bucket, ONE_OVERFLOW);

    const start = bucket * this.bucketWords;
    const free = ~words[start] & TAG_BITS;
    const place = (31 - Math.clz32(free & -free)) >> 3;
    const entry = start + 1 + place * this.entryWords;
    const addressWords = this.wide ? 4 : 1;
    Atomics.add(this.versions, bucket % VERSIONS, 1);
    words[entry + Entry.stamp] = stamp;
    words[entry + Entry.backend] = backend;
    words[entry + Entry.ports] = ports;
    for (let w = 0; w < addressWords; w++) {
      words[entry + Entry.addresses + w] = source[at + w];
      words[entry + Entry.addresses + addressWords + w] = destination[at + w];
    }
    Atomics.store(words, start, words[start] | (tagOf(hash) << (8 * place)));
    this.size++;
    return true;
  }

  /** Removes the flows whose stamp `isOver` from `count` buckets. Returns the bucket to go on from. */
  sweep(first: number, count: number, isOver: (stamp: number) => boolean): number {
    const { words } = this;
    let bucket = first;
    for (let left = count; left > 0 && this.size > 0; left--, bucket = this.after(bucket)) {
      const start = bucket * this.bucketWords;
      for (let used = words[start] & TAG_BITS; used !== 0; used &= used - 1) {
        const entry = start + 1 + ((31 - Math.clz32(used & -used)) >> 3) * this.entryWords;
        if (isOver(words[entry + Entry.stamp])) this.remove(bucket, entry);
      }
    }
    return bucket;
  }

  private remove(bucket: number, entry: number): void {
    const { words } = this;
    const source = entry + Entry.addresses;
    const hash = this.hash(words, source, words, source + (this.wide ? 4 : 1), words[entry + Entry.ports]);
    words[bucket * this.bucketWords] &= ~this.tagMask(entry);
    this.addOverflow(this.home(hash), bucket, -ONE_OVERFLOW);
    this.size--;
  }

  holds(
    entry: number,
    source: Int32Array,
    destination: Int32Array,
    at: number,
    ports: number,
    protocol: number,
  ): boolean {
    const { words } = this;
    const key = (entry + Entry.addresses) | 0;
    const rest = (words[(entry + Entry.ports) | 0] ^ ports) | ((words[entry] & PROTOCOL_MASK) ^ protocol);
    if (!this.wide) return (rest | (words[key] ^ source[at]) | (words[key + 1] ^ destination[at])) === 0;
    return (rest | differ(words, key, source, at) | differ(words, key + 4, destination, at)) === 0;
  }

  private addOverflow(home: number, bucket: number, amount: number): void {
    for (let passed = home; passed !== bucket; passed = this.after(passed))
      this.words[passed * this.bucketWords] += amount;
  }

  private tagMask(entry: number): number {
    return 0xff << (8 * ((((entry % this.bucketWords) - 1) / this.entryWords) | 0));
  }

  private after(bucket: number): number {
    return bucket + 1 === this.bucketCount ? 0 : bucket + 1;
  }
}

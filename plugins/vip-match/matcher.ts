import { NONE } from 'maglev-lb';
import { find4, find6, MISSING } from './address-table.ts';
import { groupTag, type MatchTables, prefixTag, Rule, serviceOf, suffixTag } from './layout.ts';

/** No VIP has the address. */
export const FOREIGN = -1;
/** A VIP has the address, but none takes the protocol and port. */
const UNSERVED = -2;
const LAST_PROTOCOL = 255;
const LAST_PORT = 65_535;

/**
 * Finds the VIPs of one generation, and allocates nothing. An address is one or four words of `words`, from
 * `at`, as in a batch's `destination`.
 */
export interface VipMatcher {
  /** Whether any VIP has the address, whatever its ports. */
  hasAddress(family: number, words: Int32Array, at: number): boolean;
  /** The id of the VIP that takes this address, IP protocol and port, or `NONE`. */
  vipOf(family: number, words: Int32Array, at: number, protocol: number, port: number): number;
  /**
   * Whether a VIP whose id is not 0 in `marked` takes the address, on any port of the protocol. `NONE` stands
   * for any protocol.
   */
  hasMarkedVip(family: number, words: Int32Array, at: number, protocol: number, marked: Int32Array): boolean;
}

/** The top `bits` bits of a word, for any number of bits. */
function highMask(bits: number): number {
  return bits <= 0 ? 0 : bits >= 32 ? -1 : -1 << (32 - bits);
}

export class Matcher implements VipMatcher {
  readonly table4: Int32Array;
  readonly table6: Int32Array;
  private readonly lengths4: Int32Array;
  private readonly lengths6: Int32Array;
  private readonly lists: Int32Array;

  constructor({ ipv4, ipv6, lists }: MatchTables) {
    this.table4 = ipv4.table;
    this.table6 = ipv6.table;
    this.lengths4 = ipv4.lengths;
    this.lengths6 = ipv6.lengths;
    this.lists = lists;
  }

  hasAddress(family: number, words: Int32Array, at: number): boolean {
    return this.matchAny(family, words, at, 0, 0, undefined) !== FOREIGN;
  }

  vipOf(family: number, words: Int32Array, at: number, protocol: number, port: number): number {
    const service = serviceOf(protocol, port);
    const found = this.matchAny(family, words, at, service, service, undefined);
    return found < 0 ? NONE : found;
  }

  hasMarkedVip(family: number, words: Int32Array, at: number, protocol: number, marked: Int32Array): boolean {
    const first = serviceOf(protocol === NONE ? 0 : protocol, 0);
    const last = serviceOf(protocol === NONE ? LAST_PROTOCOL : protocol, LAST_PORT);
    return this.matchAny(family, words, at, first, last, marked) >= 0;
  }

  /** A VIP's id, `FOREIGN` or `UNSERVED`. It makes one or two searches for each prefix length in use. */
  match(family: number, words: Int32Array, at: number, service: number): number {
    return this.matchAny(family, words, at, service, service, undefined);
  }

  /** As `match`, for the first VIP of any service from `first` to `last` that is marked in `wanted`. */
  private matchAny(
    family: number,
    words: Int32Array,
    at: number,
    first: number,
    last: number,
    wanted: Int32Array | undefined,
  ): number {
    const { lists } = this;
    const lengths = family === 4 ? this.lengths4 : this.lengths6;
    const width = family === 4 ? 32 : 128;
    let result = FOREIGN;
    for (let l = 0; l < lengths.length; l++) {
      const length = lengths[l];
      const group = this.find(family, words, at, length, 0, groupTag(length));
      for (let s = 0; group !== MISSING && s < lists[group]; s++) {
        const bits = lists[group + 2 + s];
        const rules = this.find(family, words, at, width - bits, -1, suffixTag(lists[group + 1], bits));
        if (rules === MISSING) continue;
        result = this.search(rules, first, last, wanted);
        if (result >= 0) return result;
      }
      const rules = this.find(family, words, at, length, 0, prefixTag(length));
      if (rules !== MISSING) result = this.search(rules, first, last, wanted);
      // The longest prefix of a group settles the cluster class, even if none of its VIPs matches.
      if (result >= 0 || group !== MISSING) return result;
    }
    return result;
  }

  /** Looks up the top `bits` of the address or, with `invert` at -1, the rest of it. */
  private find(
    family: number,
    words: Int32Array,
    at: number,
    bits: number,
    invert: number,
    tag: number,
  ): number {
    const a = words[at] & (highMask(bits) ^ invert);
    if (family === 4) return find4(this.table4, a, tag);
    const b = words[at + 1] & (highMask(bits - 32) ^ invert);
    const c = words[at + 2] & (highMask(bits - 64) ^ invert);
    const d = words[at + 3] & (highMask(bits - 96) ^ invert);
    return find6(this.table6, a, b, c, d, tag);
  }

  private search(start: number, first: number, last: number, wanted: Int32Array | undefined): number {
    const { lists } = this;
    const count = lists[start];
    let low = 0;
    for (let high = count; low < high; ) {
      const middle = (low + high) >> 1;
      if (lists[start + 1 + middle * Rule.words + Rule.last] < first) low = middle + 1;
      else high = middle;
    }
    for (; low < count; low++) {
      const rule = start + 1 + low * Rule.words;
      if (lists[rule + Rule.first] > last) break;
      if (wanted === undefined || wanted[lists[rule + Rule.vip]] !== 0) return lists[rule + Rule.vip];
    }
    return UNSERVED;
  }
}

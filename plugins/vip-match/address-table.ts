// An open-addressed map from an address and a tag to a number, in one array that threads can share.

/** A slot is a tag, a value and the address. No tag is 0, which marks an empty slot. */
const TAG = 0;
const VALUE = 1;
const ADDRESS = 2;
const SLOT_WORDS_4 = 4;
const SLOT_WORDS_6 = 8;
/** Half the slots or more stay empty, and a small table is emptier still, so a search ends soon. */
const LEAST_SLOTS = 64;

export const MISSING = -1;

export interface TableEntry {
  /** One word for IPv4, four for IPv6. */
  readonly address: Int32Array;
  readonly tag: number;
  readonly value: number;
}

function hash(word: number, tag: number): number {
  const product = Math.imul(word ^ Math.imul(tag, 0x85ebca6b | 0), 0x9e3779b1 | 0);
  return product ^ (product >>> 15);
}

function fold(a: number, b: number, c: number, d: number): number {
  return hash(hash(a, b), c) ^ d;
}

export function find4(table: Int32Array, address: number, tag: number): number {
  const mask = table.length - SLOT_WORDS_4;
  for (let at = (hash(address, tag) << 2) & mask; ; at = (at + SLOT_WORDS_4) & mask) {
    const found = table[at + TAG];
    if (found === tag && table[at + ADDRESS] === address) return table[at + VALUE];
    if (found === 0) return MISSING;
  }
}

export function find6(table: Int32Array, a: number, b: number, c: number, d: number, tag: number): number {
  const mask = table.length - SLOT_WORDS_6;
  for (let at = (hash(fold(a, b, c, d), tag) << 3) & mask; ; at = (at + SLOT_WORDS_6) & mask) {
    const found = table[at + TAG];
    const key = at + ADDRESS;
    if (
      found === tag &&
      ((table[key] ^ a) | (table[key + 1] ^ b) | (table[key + 2] ^ c) | (table[key + 3] ^ d)) === 0
    ) {
      return table[at + VALUE];
    }
    if (found === 0) return MISSING;
  }
}

/** Lays out entries of one family, whose keys differ. */
export function buildAddressTable(
  family: 4 | 6,
  entries: readonly TableEntry[],
  allocate: (length: number) => Int32Array,
): Int32Array {
  const words = family === 4 ? SLOT_WORDS_4 : SLOT_WORDS_6;
  const table = allocate(words * 2 ** Math.ceil(Math.log2(Math.max(LEAST_SLOTS, 2 * entries.length))));
  const mask = table.length - words;
  for (const { address, tag, value } of entries) {
    const word = family === 4 ? address[0] : fold(address[0], address[1], address[2], address[3]);
    let at = Math.imul(hash(word, tag), words) & mask;
    while (table[at + TAG] !== 0) at = (at + words) & mask;
    table[at + TAG] = tag;
    table[at + VALUE] = value;
    table.set(address, at + ADDRESS);
  }
  return table;
}

// Longest-prefix matching as a binary search. Nested prefixes are cut into ranges that do not overlap.
import type { Family, Prefix } from './address.ts';

declare const prefixTable: unique symbol;
/** Prefixes with a number each, in shared memory. Give one to the packet threads with `build.set`. */
export type PrefixTable = Int32Array & { readonly [prefixTable]: true };

/** A range of addresses. It lasts until the next one starts. */
enum Range {
  family = 0,
  value = 1,
  /** Four big-endian words. IPv4 uses the first. */
  start = 2,
  words = 6,
}

const NO_VALUE = -1;
const LARGEST_VALUE = 2 ** 31 - 1;
const PAST_LAST_ADDRESS = 1n << 128n;

interface PrefixValue {
  readonly prefix: Prefix;
  readonly value: number;
}

/** Addresses of both families are numbers of 128 bits here, filled with zeros on the right. */
interface Span {
  readonly start: bigint;
  readonly end: bigint;
  readonly value: number;
}

function spanOf({ prefix, value }: PrefixValue): Span {
  if (!Number.isInteger(value) || value < 0 || value > LARGEST_VALUE)
    throw new RangeError(
      `the value of ${prefix.text} must be a whole number from 0 to ${LARGEST_VALUE}, not ${value}`,
    );
  const start = BigInt(`0x${Buffer.from(prefix.address.bytes).toString('hex').padEnd(32, '0')}`);
  return { start, end: start + (PAST_LAST_ADDRESS >> BigInt(prefix.length)), value };
}

function rangesOf(
  family: Family,
  entries: readonly PrefixValue[],
): (Omit<Span, 'end'> & { family: Family })[] {
  // A prefix comes before those inside it.
  const spans = entries
    .filter(({ prefix }) => prefix.address.family === family)
    .map(spanOf)
    .sort((a, b) => Number(a.start - b.start || b.end - a.end));
  const ranges = [{ family, start: 0n, value: NO_VALUE }];
  const begin = (start: bigint, value: number): void => {
    if (ranges.at(-1)?.start === start) ranges.pop();
    if (start < PAST_LAST_ADDRESS) ranges.push({ family, start, value });
  };
  /** The prefixes around the place that has been reached, the longest last. */
  const open: Span[] = [];
  const closeUpTo = (place: bigint): void => {
    for (let inner = open.at(-1); inner && inner.end <= place; inner = open.at(-1)) {
      open.pop();
      begin(inner.end, open.at(-1)?.value ?? NO_VALUE);
    }
  };
  for (const span of spans) {
    closeUpTo(span.start);
    open.push(span);
    begin(span.start, span.value);
  }
  closeUpTo(PAST_LAST_ADDRESS);
  return ranges;
}

/**
 * `memory` is the `Build`, for a table that lasts as long as its generation, or the `Controller`. A value is a
 * whole number from 0 to 2^31 - 1. Of a prefix that is given twice, the later value counts.
 */
export function buildPrefixTable(
  memory: { allocate(length: number): Int32Array },
  entries: readonly PrefixValue[],
): PrefixTable {
  const ranges = [...rangesOf(4, entries), ...rangesOf(6, entries)];
  const table = memory.allocate(ranges.length * Range.words);
  ranges.forEach(({ family, start, value }, index) => {
    const words = [96n, 64n, 32n, 0n].map((shift) => Number(BigInt.asIntN(32, start >> shift)));
    table.set([family, value, ...words], index * Range.words);
  });
  return table as PrefixTable;
}

function startsAfter(
  table: Int32Array,
  range: number,
  family: number,
  words: Int32Array,
  at: number,
): boolean {
  if (table[range + Range.family] !== family) return table[range + Range.family] > family;
  for (let w = 0, count = family === 4 ? 1 : 4; w < count; w++) {
    const start = table[range + Range.start + w];
    if (start !== words[at + w]) return start >>> 0 > words[at + w] >>> 0;
  }
  return false;
}

/** The value of the longest prefix that holds the address at `words[at]`, or `NONE`. */
export function prefixTableGet(table: PrefixTable, family: number, words: Int32Array, at: number): number {
  let low = 0;
  for (let high = (table.length / Range.words) | 0; low < high; ) {
    const middle = (low + high) >> 1;
    if (startsAfter(table, middle * Range.words, family, words, at)) high = middle;
    else low = middle + 1;
  }
  return low === 0 ? NO_VALUE : table[(low - 1) * Range.words + Range.value];
}

import type { Family, Prefix } from '../address.ts';

interface Level<T> {
  readonly length: number;
  readonly values: Map<number | string, T>;
}

/** The first `length` bits of the address at `at`. Up to 32 bits make a number, which is quicker to look up. */
function keyOf(bytes: Uint8Array, at: number, length: number): number | string {
  if (length === 0) return 0;
  if (length <= 32) {
    return (
      ((bytes[at] << 24) | (bytes[at + 1] << 16) | (bytes[at + 2] << 8) | bytes[at + 3]) >> (32 - length)
    );
  }
  let key = '';
  for (let left = length, i = at; left > 0; left -= 16, i += 2) {
    key += String.fromCharCode(((bytes[i] << 8) | bytes[i + 1]) >> Math.max(0, 16 - left));
  }
  return key;
}

/** Longest-prefix matching, at one hash look-up for each length in use. Not for packet threads: it allocates. */
export class PrefixMap<T> {
  /** Longest first. */
  readonly #levels: Record<Family, Level<T>[]> = { 4: [], 6: [] };

  static of(prefixes: Iterable<Prefix>): PrefixMap<Prefix> {
    const map = new PrefixMap<Prefix>();
    for (const prefix of prefixes) map.set(prefix, prefix);
    return map;
  }

  set({ address, length }: Prefix, value: T): void {
    const levels = this.#levels[address.family];
    let level = levels.find((candidate) => candidate.length === length);
    if (!level) {
      level = { length, values: new Map() };
      levels.push(level);
      levels.sort((a, b) => b.length - a.length);
    }
    level.values.set(keyOf(address.bytes, 0, length), value);
  }

  get({ address, length }: Prefix): T | undefined {
    const level = this.#levels[address.family].find((candidate) => candidate.length === length);
    return level?.values.get(keyOf(address.bytes, 0, length));
  }

  /** The value of the longest prefix, of at most `longest` bits, that holds the address at `at`. */
  match(family: Family, bytes: Uint8Array, at = 0, longest = 128): T | undefined {
    for (const { length, values } of this.#levels[family]) {
      const value = length <= longest ? values.get(keyOf(bytes, at, length)) : undefined;
      if (value !== undefined) return value;
    }
    return undefined;
  }

  *values(): Generator<T> {
    for (const level of [...this.#levels[4], ...this.#levels[6]]) yield* level.values.values();
  }
}

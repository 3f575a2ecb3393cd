// The experiments of the paper's section 5.3, on our own table and on the two hashes that it is compared with.
import type { Member } from '../../core/config/model.ts';
import { hashBytes } from '../../core/flow-hash.ts';
import { contendersOf, fillTable } from '../../plugins/maglev/table.ts';

const KARGER_VIEWS = 1000;

/** Gives each slot the index of a backend. */
export type Method = (members: readonly Member[], size: number) => Int32Array;

/** A well-mixed function of two numbers. */
function mix(a: number, b: number): number {
  let hash = a ^ Math.imul(b, 0x9e3779b1);
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return (hash ^ (hash >>> 16)) >>> 0;
}

function seedsOf(members: readonly Member[]): Int32Array {
  return Int32Array.from(members, ({ name }) => hashBytes(Buffer.from(name), 0));
}

export const maglevHash: Method = (members, size) => {
  const indexes = new Map(members.map((member, index) => [member, index]));
  return fillTable(
    size,
    contendersOf(members, size, (member) => indexes.get(member) as number),
  );
};

/** Each backend has many points on a ring, and a slot goes to the first point at or after its own. */
export const kargerHash: Method = (members, size) => {
  const seeds = seedsOf(members);
  // A point's place, with its backend in the fraction.
  const ring = Float64Array.from({ length: seeds.length * KARGER_VIEWS }, (_, i) => {
    return mix(seeds[i % seeds.length], Math.floor(i / seeds.length)) + (i % seeds.length) / 2 ** 20;
  }).sort();
  return new Int32Array(size).map((_, slot) => {
    const place = mix(0, slot);
    let low = 0;
    for (let high = ring.length; low < high; ) {
      const middle = (low + high) >> 1;
      if (ring[middle] < place) low = middle + 1;
      else high = middle;
    }
    return (ring[low % ring.length] % 1) * 2 ** 20;
  });
};

/** A slot goes to the backend that scores highest for it. */
export const rendezvousHash: Method = (members, size) => {
  const seeds = seedsOf(members);
  return new Int32Array(size).map((_, slot) => {
    let best = 0;
    for (let i = 0, highest = -1; i < seeds.length; i++) {
      const score = mix(seeds[i], slot);
      if (score <= highest) continue;
      highest = score;
      best = i;
    }
    return best;
  });
};

/** How far the busiest backend is above the mean, in percent. */
export function overprovision(method: Method, members: readonly Member[], size: number): number {
  const shares = new Int32Array(members.length);
  for (const index of method(members, size)) shares[index]++;
  return 100 * ((Math.max(...shares) * members.length) / size - 1);
}

/** The mean percentage of slots that change when `failures` backends, drawn by a fixed seed, are removed. */
export function disruption(
  members: readonly Member[],
  size: number,
  failures: number,
  trials: number,
): number {
  const before = maglevHash(members, size);
  let changed = 0;
  for (let trial = 0; trial < trials; trial++) {
    const shuffled = members.map((_, i) => i).sort((a, b) => mix(trial, a) - mix(trial, b));
    const kept = shuffled.slice(failures).sort((a, b) => a - b);
    const after = maglevHash(
      kept.map((i) => members[i]),
      size,
    );
    for (let slot = 0; slot < size; slot++) if (kept[after[slot]] !== before[slot]) changed++;
  }
  return (100 * changed) / (trials * size);
}

// An open-addressed table from server ID to backend.
import { NONE } from 'maglev-lb';

/** A server ID as four big-endian words: its bytes, zeros, and its length in the last byte. */
export type ServerId = Int32Array;

enum Slot {
  /** The last word of the ID. It holds the length, so it is 0 only in an empty slot. */
  last = 3,
  backend = 4,
  words = 5,
}

/** Sets four big-endian words to `count` bytes and then zeros. */
export function loadWords(words: Int32Array, bytes: Uint8Array, at: number, count: number): void {
  words[0] = words[1] = words[2] = words[3] = 0;
  for (let b = 0; b < count; b++) words[b >> 2] |= bytes[at + b] << (24 - 8 * (b & 3));
}

export function serverIdOf(bytes: Uint8Array): ServerId {
  const id = new Int32Array(4);
  loadWords(id, bytes, 0, bytes.length);
  id[3] |= bytes.length;
  return id;
}

/** A table for this many IDs is at most half full. */
export function allocateTable(ids: number, allocate: (length: number) => Int32Array): Int32Array {
  return allocate(Slot.words * (2 * ids + 1));
}

/** Where the ID is, or the empty slot where it would be. */
function slotOf(table: Int32Array, id: ServerId): number {
  let hash = 0;
  for (let w = 0; w < 4; w++) {
    hash = Math.imul(hash ^ id[w], 0x9e3779b1 | 0);
    hash ^= hash >>> 15;
  }
  let at = Slot.words * ((hash >>> 1) % ((table.length / Slot.words) | 0));
  while (table[at + Slot.last] !== 0) {
    if (table[at] === id[0] && table[at + 1] === id[1] && table[at + 2] === id[2] && table[at + 3] === id[3])
      break;
    at = at + Slot.words === table.length ? 0 : at + Slot.words;
  }
  return at;
}

export function addServer(table: Int32Array, id: ServerId, backend: number): void {
  const at = slotOf(table, id);
  table.set(id, at);
  table[at + Slot.backend] = backend;
}

/** The backend with this ID, or `NONE`. */
export function findServer(table: Int32Array, id: ServerId): number {
  const at = slotOf(table, id);
  return table[at + Slot.last] === 0 ? NONE : table[at + Slot.backend];
}

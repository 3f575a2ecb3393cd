// Turns tables into saved flows, and saved flows into a table.
import type { Address } from 'maglev-lb';
import { hasExpired, rebased, secondsLeft } from './flow-state.ts';
import {
  allocateTable,
  ENTRIES,
  Entry,
  entryWordsOf,
  FlowTable,
  MISSING,
  PROTOCOL_MASK,
  type TableMemory,
} from './flow-table.ts';
import { MOST_FLOW_BYTES, type SavedFlows } from './state-format.ts';
import { OUTSIDER } from './tracker.ts';

export interface Tables {
  readonly ipv4: TableMemory;
  readonly ipv6: TableMemory;
}

export interface Source extends Tables {
  /** The time by the clock of its stamps. */
  readonly now: number;
  addressOf(backend: number): Address | undefined;
}

/** Every live flow of the sources, as far as a file has room. */
export function takeSnapshot(sources: readonly Source[], savedAt: number): SavedFlows & { leftOut: number } {
  const indexes = new Map<Address, number>();
  const bucket = new Int32Array(ENTRIES * entryWordsOf(6));
  let room = MOST_FLOW_BYTES / 4;
  let leftOut = 0;

  function gather(family: 4 | 6): Int32Array {
    const size = entryWordsOf(family);
    let words = new Int32Array(1024);
    let length = 0;
    for (const { ipv4, ipv6, now, addressOf } of sources) {
      const table = new FlowTable(family === 4 ? ipv4 : ipv6);
      for (let b = 0; b < table.bucketCount; b++) {
        for (let entry = size * (table.copyBucket(b, bucket) - 1); entry >= 0; entry -= size) {
          const address = addressOf(bucket[entry + Entry.backend] & ~OUTSIDER);
          if (!address || hasExpired(bucket[entry + Entry.stamp], now)) continue;
          if (length + size > room) {
            leftOut++;
            continue;
          }
          if (length + size > words.length) {
            const full = words;
            words = new Int32Array(2 * full.length);
            words.set(full);
          }
          const index = indexes.get(address) ?? indexes.size;
          if (index === indexes.size) indexes.set(address, index);
          for (let w = 0; w < size; w++) words[length + w] = bucket[entry + w];
          words[length + Entry.stamp] = rebased(bucket[entry + Entry.stamp], now);
          words[length + Entry.backend] = (bucket[entry + Entry.backend] & OUTSIDER) | index;
          length += size;
        }
      }
    }
    room -= length;
    return words.subarray(0, length);
  }

  const [ipv4, ipv6] = [gather(4), gather(6)];
  return { savedAt, backends: [...indexes.keys()], ipv4, ipv6, leftOut };
}

export interface Restored extends Tables {
  readonly flows: number;
  /** The last second in which any of them lives. */
  readonly until: number;
}

/** Tables of the flows that have outlived the downtime, in seconds. Their clock reads 0 now. */
export function restoreSnapshot(
  saved: SavedFlows,
  downtime: number,
  secret: Int32Array,
  allocate: (length: number) => Int32Array,
): Restored {
  let flows = 0;
  let until = -1;

  function fill(family: 4 | 6, words: Int32Array): TableMemory {
    const size = entryWordsOf(family);
    const memory = allocateTable(family, Math.max(1, words.length / size), secret, allocate);
    const table = new FlowTable(memory);
    const destinations = words.subarray(family === 4 ? 1 : 4);
    for (let entry = 0; entry < words.length; entry += size) {
      const stamp = rebased(words[entry + Entry.stamp], downtime);
      if (hasExpired(stamp, 0)) continue;
      const at = entry + Entry.addresses;
      const ports = words[entry + Entry.ports];
      const backend = words[entry + Entry.backend];
      const hash = table.hash(words, at, destinations, at, ports);
      const twin = table.find(hash, words, destinations, at, ports, stamp & PROTOCOL_MASK);
      if (twin === MISSING) {
        table.insert(hash, words, destinations, at, ports, stamp, backend);
      } else if (stamp > table.words[twin + Entry.stamp]) {
        // The flow had been on two threads.
        table.words[twin + Entry.stamp] = stamp;
        table.words[twin + Entry.backend] = backend;
      }
      until = Math.max(until, secondsLeft(stamp, 0));
    }
    flows += table.size;
    return memory;
  }

  const [ipv4, ipv6] = [fill(4, saved.ipv4), fill(6, saved.ipv6)];
  return { ipv4, ipv6, flows, until };
}

// The controller's view of the packet threads' tables.
import { type Address, addressFromBytes, addressWords, defineKey } from 'maglev-lb';
import { hasExpired, secondsLeft, stateOf } from './flow-state.ts';
import { ENTRIES, Entry, entryWordsOf, FlowTable, PROTOCOL_MASK } from './flow-table.ts';
import { OUTSIDER, type ThreadTables } from './tracker.ts';

/** As the client's packets have it. */
export interface Flow {
  readonly source: Address;
  readonly destination: Address;
  readonly sourcePort: number;
  readonly destinationPort: number;
  /** The IP protocol number. */
  readonly protocol: number;
}

const STATE_NAMES = ['opening', 'established', 'closing', 'reset'] as const;

export interface TrackedFlow extends Flow {
  /** Undefined if no VIP can use that backend now, so that the flow's next packet moves it. */
  readonly backend: Address | undefined;
  readonly state: (typeof STATE_NAMES)[number];
  /** Seconds until it is forgotten, if it stays silent. */
  readonly expiresIn: number;
  readonly thread: number;
}

export interface FlowTables {
  /** If several threads track the flow, the entry that lasts longest. */
  find(flow: Flow): TrackedFlow | undefined;
  /**
   * About `limit` flows, 256 by default, from a `cursor` that starts at 0. A call looks through a bounded
   * part of the tables, so `flows` can be empty before the end, where `next` is undefined. A flow that is
   * tracked throughout is seen once.
   */
  slice(cursor?: number, limit?: number): { flows: TrackedFlow[]; next: number | undefined };
}

export const flowTables = defineKey<FlowTables>('conntrack.flowTables');

const SLICE_BUCKETS = 16_384;

function addressAt(words: Int32Array, at: number, count: number): Address {
  const bytes = Buffer.alloc(4 * count);
  for (let w = 0; w < count; w++) bytes.writeInt32BE(words[at + w], 4 * w);
  return addressFromBytes(bytes);
}

function flowAt(words: Int32Array, entry: number, family: 4 | 6): Flow {
  const count = family === 4 ? 1 : 4;
  return {
    source: addressAt(words, entry + Entry.addresses, count),
    destination: addressAt(words, entry + Entry.addresses + count, count),
    sourcePort: words[entry + Entry.ports] >>> 16,
    destinationPort: words[entry + Entry.ports] & 0xffff,
    protocol: words[entry + Entry.stamp] & PROTOCOL_MASK,
  };
}

export function readerOf(
  memory: readonly ThreadTables[],
  addressOf: (identity: number) => Address | undefined,
): FlowTables {
  const parts = memory.flatMap(({ ipv4, ipv6, seconds }, thread) =>
    [ipv4, ipv6].map((each) => ({ table: new FlowTable(each), family: each.family, seconds, thread })),
  );
  const copy = new Int32Array(ENTRIES * entryWordsOf(6));
  const describe = (flow: Flow, entry: number, thread: number, now: number): TrackedFlow => ({
    ...flow,
    backend: addressOf(copy[entry + Entry.backend] & ~OUTSIDER),
    state: STATE_NAMES[stateOf(copy[entry + Entry.stamp])],
    expiresIn: secondsLeft(copy[entry + Entry.stamp], now),
    thread,
  });

  return {
    find(flow) {
      const [source, destination] = [flow.source, flow.destination].map(addressWords);
      const ports = (flow.sourcePort << 16) | flow.destinationPort;
      let best: TrackedFlow | undefined;
      for (const { table, family, seconds, thread } of parts) {
        if (family !== flow.source.family || family !== flow.destination.family) continue;
        if (!table.read(source, destination, 0, ports, flow.protocol, copy)) continue;
        const found = describe(flow, 0, thread, seconds[0]);
        if (found.expiresIn > (best?.expiresIn ?? -1)) best = found;
      }
      return best;
    },

    slice(cursor = 0, limit = 256) {
      const flows: TrackedFlow[] = [];
      // The cursor counts the buckets of all tables, end to end.
      let next = cursor;
      let first = 0;
      for (const { table, family, seconds, thread } of parts) {
        for (; next < first + table.bucketCount; next++) {
          if (next > cursor && (flows.length >= limit || next - cursor >= SLICE_BUCKETS))
            return { flows, next };
          const count = table.copyBucket(next - first, copy);
          for (let entry = 0; entry < count * entryWordsOf(family); entry += entryWordsOf(family)) {
            const now = seconds[0];
            if (!hasExpired(copy[entry + Entry.stamp], now))
              flows.push(describe(flowAt(copy, entry, family), entry, thread, now));
          }
        }
        first += table.bucketCount;
      }
      return { flows, next: undefined };
    },
  };
}

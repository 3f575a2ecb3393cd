import { MAX_COUNTERS } from './counters.ts';
import { ID_MASK, VIP_ID_LIMIT } from './generation.ts';
import { MAX_LABEL_SETS, MAX_LABELLED_COUNTERS } from './labelled-counters.ts';

/** Indexes into `ThreadMemory.status`. The two writers have a cache line each. */
export enum Status {
  /** The controller raises it after each message. */
  mail = 0,
  /** The thread raises it at each tick. */
  heartbeat = 16,
  /** The tap that is running, counted from 1, or 0. */
  tap = 17,
  /** The tap that throws on every batch, or 0. */
  brokenTap = 18,
  words = 32,
}

/** What one packet thread shares with the controller. */
export interface ThreadMemory {
  readonly status: Int32Array;
  readonly counters: Float64Array;
  /** Packets, then IP bytes, for each id. Pages that no id reaches take no memory. */
  readonly vipTraffic: Float64Array;
  readonly backendTraffic: Float64Array;
}

export function createThreadMemory(): ThreadMemory {
  const doubles = (length: number): Float64Array => new Float64Array(new SharedArrayBuffer(8 * length));
  return {
    status: new Int32Array(new SharedArrayBuffer(4 * Status.words)),
    counters: doubles(MAX_COUNTERS + MAX_LABEL_SETS + MAX_LABELLED_COUNTERS),
    vipTraffic: doubles(2 * VIP_ID_LIMIT),
    backendTraffic: doubles(2 * (ID_MASK + 1)),
  };
}

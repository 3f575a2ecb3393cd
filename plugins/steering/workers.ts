import { type Flows, flowHash, HashFields } from 'maglev-lb';

/** Thread 0 owns the port, and every other thread is a worker. */
export const FIRST_WORKER = 1;

/** Not the config's `hashSeed`: a reload that changed it would take flows away from their entries. */
const SEED = 0x73746572;

/** The thread that tracks flow `i`, of `threads` in all. It is the same in every process. */
export function steeredThread(flows: Flows, i: number, threads: number): number {
  return FIRST_WORKER + (flowHash(flows, i, HashFields.fiveTuple, SEED) % (threads - FIRST_WORKER));
}

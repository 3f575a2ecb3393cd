// Restored flows on a packet thread. Nobody knows which thread a flow will come to, so they wait in one
// table that all threads consult on a miss. The tracker then records the backend as it would any choice.
import { defineKey, Flag, type Generation, NONE, type Pipeline, Stage, Standing } from 'maglev-lb';
import { controlFlagsIn } from './control-flags.ts';
import { expired, hasExpired, isSyn, State, stateOf } from './flow-state.ts';
import { Entry, FlowTable, MISSING, PROTOCOL_MASK, type TableMemory } from './flow-table.ts';
import type { Restored, Tables } from './snapshot.ts';
import { OUTSIDER } from './tracker.ts';

export interface Adoptable extends Restored {
  /** The id of each saved backend in this generation, or `NONE`. */
  readonly backends: Int32Array;
  /** By VIP id: 1 during its first health round. Undefined if that is true of none. */
  readonly pending: Int32Array | undefined;
}

export const adoptable = defineKey<Adoptable>('conntrack.adoptable');

/** The restored flows of one address family. */
class Waiting {
  readonly table: FlowTable;
  private readonly own: FlowTable;
  private readonly destinations: Int32Array;
  private readonly offered: Int32Array;
  private offers = 0;

  constructor(restored: TableMemory, own: TableMemory, batchCapacity: number) {
    this.table = new FlowTable(restored);
    this.own = new FlowTable(own);
    this.destinations = restored.buckets.subarray(restored.family === 4 ? 1 : 4);
    this.offered = new Int32Array(batchCapacity);
  }

  /** One word is written, and always to the same value, so any thread may do it. */
  retire(entry: number): void {
    this.table.words[entry + Entry.stamp] = expired(this.table.words[entry + Entry.stamp]);
  }

  offer(entry: number): void {
    this.offered[this.offers++] = entry;
  }

  /** Retires the flows that the tracker has taken. One for which it had no room goes on from here. */
  settle(): void {
    const { own, destinations } = this;
    const { words } = this.table;
    while (this.offers > 0) {
      const entry = this.offered[--this.offers];
      const at = entry + Entry.addresses;
      const ports = words[entry + Entry.ports];
      const hash = own.hash(words, at, destinations, at, ports);
      const protocol = words[entry + Entry.stamp] & PROTOCOL_MASK;
      if (own.find(hash, words, destinations, at, ports, protocol) !== MISSING) this.retire(entry);
    }
  }
}

/** Returns a column, which holds the saved state of each packet's flow as it is adopted. */
export function adoptRestoredFlows(pipeline: Pipeline, own: Tables): Int32Array {
  const { batch, clock, hooks } = pipeline;
  const { family, protocol, source, destination, sourcePort, destinationPort, flags, vip, backend } = batch;
  const controlFlags = controlFlagsIn(batch);
  const states = pipeline.column();
  let active: (Adoptable & { readonly waiting4: Waiting; readonly waiting6: Waiting }) | undefined;

  function adopt(
    generation: Generation,
    { backends, pending }: Adoptable,
    waiting: Waiting,
    i: number,
  ): void {
    const { table } = waiting;
    const ports = (sourcePort[i] << 16) | destinationPort[i];
    const hash = table.hash(source, 4 * i, destination, 4 * i, ports);
    const entry = table.find(hash, source, destination, 4 * i, ports, protocol[i]);
    if (entry === MISSING) return;
    const stamp = table.words[entry + Entry.stamp];
    if (hasExpired(stamp, clock.seconds)) return;

    const word = table.words[entry + Entry.backend];
    const id = backends[word & ~OUTSIDER];
    const standing = id === NONE ? Standing.absent : generation.standing(vip[i], generation.identityOf(id));
    const hasLeft = standing === Standing.absent && (word & OUTSIDER) === 0;
    const isStray = (flags[i] & Flag.stray) !== 0;
    // The end of an established flow may have passed unseen during the downtime.
    const isNew =
      isSyn(controlFlags(i)) &&
      !isStray &&
      (stateOf(stamp) !== State.opening || standing === Standing.drained);
    if (id === NONE || isNew || (hasLeft && (pending === undefined || pending[vip[i]] === 0))) {
      if (!isStray) waiting.retire(entry);
      return;
    }
    backend[i] = id;
    states[i] = stateOf(stamp);
    // Its backend is not checked yet. An entry made now would hold the flow there even if the check fails.
    if (hasLeft) batch.flag(i, Flag.stray);
    else if (!isStray) waiting.offer(entry);
  }

  function adoptAll(): void {
    if (active === undefined) return;
    const { generation } = pipeline;
    const { waiting4, waiting6 } = active;
    settle();
    for (let i = 0; i < batch.size; i++) {
      if (backend[i] !== NONE || vip[i] === NONE || (flags[i] & Flag.portless) !== 0) continue;
      adopt(generation, active, family[i] === 4 ? waiting4 : waiting6, i);
    }
  }

  function settle(): void {
    active?.waiting4.settle();
    active?.waiting6.settle();
  }

  hooks.generation.tap('conntrack-adopt', (generation) => {
    settle();
    const given = generation.get(adoptable);
    active = given && {
      ...given,
      waiting4: new Waiting(given.ipv4, own.ipv4, vip.length),
      waiting6: new Waiting(given.ipv6, own.ipv6, vip.length),
    };
  });
  hooks.tick.tap('conntrack-adopt', () => {
    settle();
    if (active !== undefined && clock.seconds > active.until) active = undefined;
  });
  // After the lookup only the misses are left. But a packet can be kept out of the table only before it.
  hooks.select.tap({ name: 'conntrack-adopt-pending', stage: Stage.lookup - 1 }, () => {
    if (active?.pending !== undefined) adoptAll();
  });
  hooks.select.tap({ name: 'conntrack-adopt', stage: Stage.lookup + 1 }, () => {
    if (active?.pending === undefined) adoptAll();
  });
  return states;
}

// The packet thread's half: looks flows up before a backend is chosen, and records the choice after.
import { Flag, type Generation, IpProtocol, NONE, type Pipeline, Stage, Standing } from 'maglev-lb';
import { failedBackends } from '../health/index.ts';
import { controlFlagsIn } from './control-flags.ts';
import {
  hasExpired,
  isSyn,
  State,
  stampFor,
  stateAfter,
  stateOf,
  staysSteady,
  type Timeouts,
} from './flow-state.ts';
import { Entry, FlowTable, MISSING, type TableMemory } from './flow-table.ts';
import { startSweeper } from './sweeper.ts';

export interface ThreadTables {
  readonly ipv4: TableMemory;
  readonly ipv6: TableMemory;
  /** One word: the thread's clock in seconds, by which other threads read its stamps. */
  readonly seconds: Int32Array;
}

/** Set beside the identity of a backend that another plugin chose from outside the VIP's pools. */
export const OUTSIDER = 1 << 31;

/** This many flows stay in the processor's cache, and fetching them ahead would only cost time. */
const CACHED_FLOWS = 4096;

/** What `lookup` leaves for `record` to do. */
enum Task {
  nothing = 0,
  /** The table had no entry. */
  add = 1,
  /** It had one that would not do. */
  renew = 2,
  /** An earlier tap chose the backend. */
  overwrite = 3,
}

/** `firstStates` is a column: the state in which a packet's flow was before this table, or 0 for a new one. */
export function track(
  pipeline: Pipeline,
  timeouts: Timeouts,
  memory: readonly ThreadTables[],
  firstStates?: Int32Array,
): void {
  const { batch, clock } = pipeline;
  const {
    family,
    protocol,
    source,
    destination,
    sourcePort,
    destinationPort,
    tcpFlags,
    flags,
    vip,
    backend,
  } = batch;
  const controlFlags = controlFlagsIn(batch);
  const everyTable = memory.map((tables) => ({
    ipv4: new FlowTable(tables.ipv4),
    ipv6: new FlowTable(tables.ipv6),
  }));
  const { ipv4, ipv6 } = everyTable[pipeline.thread];

  const flows = pipeline.gauge('flows', 'Flows in the table');
  const created = pipeline.counter('created', 'Flows added to the table');
  const untracked = pipeline.counter('untracked', 'Packets of new flows for which the table had no room');
  const moved = pipeline.counter('moved', 'Tracked flows that were given another backend');
  const capacity = pipeline.gauge('capacity', 'Flows that the table holds, of each address family');
  capacity.set(ipv4.capacity);

  const tasks = pipeline.column();
  const hashes = new Int32Array(tasks.length);
  const buckets = new Int32Array(tasks.length);
  const scratch = new Int32Array(2);
  /** Of this batch: packets with a task, and packets whose entry is about to be renewed. */
  const pending = { tasks: 0, renewals: 0, renewed: new Int32Array(tasks.length) };

  function portsOf(i: number): number {
    return (sourcePort[i] << 16) | destinationPort[i];
  }

  function hashOf(table: FlowTable, i: number): number {
    return table.hash(source, i << 2, destination, i << 2, portsOf(i));
  }

  function entryOf(table: FlowTable, i: number, hash: number): number {
    return table.find(hash, source, destination, 4 * i, portsOf(i), protocol[i]);
  }

  function hasFailed(generation: Generation, identity: number): boolean {
    return generation.get(failedBackends)?.[generation.backendOf(identity)] === 1;
  }

  /** The backend that an entry gives packet `i`, or `NONE` if a new one must be chosen. */
  function trackedBackend(generation: Generation, i: number, stamp: number, word: number): number {
    if (hasExpired(stamp, clock.seconds)) return NONE;
    const identity = word & ~OUTSIDER;
    const standing = generation.standing(vip[i], identity);
    if (standing === Standing.absent && ((word & OUTSIDER) === 0 || hasFailed(generation, identity)))
      return NONE;
    // A SYN starts a new connection if the old one has ended, or its backend is drained. A stray one cannot
    // change the entry, so it goes where the rest of its connection will.
    const mayStartAnew = isSyn(controlFlags(i)) && (flags[i] & (Flag.stray | Flag.trial)) !== Flag.stray;
    if (mayStartAnew && (standing === Standing.drained || stateOf(stamp) >= State.closing)) return NONE;
    return generation.backendOf(identity);
  }

  /** Gives packet `i` the entry's backend, and moves the entry's state and expiry on. */
  function follow(generation: Generation, words: Int32Array, entry: number, i: number): boolean {
    const stamp = words[entry + Entry.stamp];
    const tracked = trackedBackend(generation, i, stamp, words[entry + Entry.backend]);
    if (tracked === NONE) return false;
    backend[i] = tracked;
    const fresh = stampFor(protocol[i], stateAfter(stateOf(stamp), controlFlags(i)), clock.seconds, timeouts);
    // A stamp changes once a second at most, and a line that stays clean is not written back.
    if (fresh !== stamp) words[entry + Entry.stamp] = fresh;
    return true;
  }

  function defer(i: number, task: Task): void {
    tasks[i] = task;
    pending.tasks++;
  }

  /** Whether an earlier packet of this batch will renew the entry, so that this one must wait its turn. */
  function awaitsRenewal(entry: number): boolean {
    for (let r = 0; r < pending.renewals; r++) if (pending.renewed[r] === entry) return true;
    return false;
  }

  function lookUp(generation: Generation, table: FlowTable, i: number): void {
    const entry = table.lacks(buckets[i], hashes[i]) ? MISSING : entryOf(table, i, hashes[i]);
    if (entry === MISSING) {
      defer(i, Task.add);
    } else if ((pending.renewals > 0 && awaitsRenewal(entry)) || !follow(generation, table.words, entry, i)) {
      pending.renewed[pending.renewals++] = entry;
      defer(i, Task.renew);
    }
  }

  /** The flow's thread is not known, so every table is read. */
  function lookUpStray(generation: Generation, i: number): void {
    for (let thread = 0; thread < everyTable.length && backend[i] === NONE; thread++) {
      const table = family[i] === 4 ? everyTable[thread].ipv4 : everyTable[thread].ipv6;
      if (!table.read(source, destination, 4 * i, portsOf(i), protocol[i], scratch)) continue;
      backend[i] = trackedBackend(generation, i, scratch[Entry.stamp], scratch[Entry.backend]);
    }
  }

  function locate(table: FlowTable, i: number): void {
    const hash = hashOf(table, i);
    hashes[i] = hash;
    buckets[i] = table.home(hash);
  }

  /** Loops that do nothing else let the processor wait for many cache misses at once. */
  function prefetch(size: number): void {
    let touched = 0;
    for (let i = 0; i < size; i++)
      touched ^= family[i] === 4 ? ipv4.touch(buckets[i]) : ipv6.touch(buckets[i]);
    if (ipv4.size > 0.75 * ipv4.capacity || ipv6.size > 0.75 * ipv6.capacity) {
      for (let i = 0; i < size; i++) {
        touched ^= family[i] === 4 ? ipv4.touchOverflow(buckets[i]) : ipv6.touchOverflow(buckets[i]);
      }
    }
    scratch[0] = touched;
  }

  /** A short cut for the commonest packet: one more of an open TCP connection to an active backend. */
  function followSteady(
    generation: Generation,
    table: FlowTable,
    i: number,
    steady: number,
    now: number,
  ): boolean {
    if (pending.renewals > 0) return false;
    const entry = table.guess(buckets[i], hashes[i]);
    if (entry === MISSING || !table.holds(entry, source, destination, i << 2, portsOf(i), protocol[i]))
      return false;
    const { words } = table;
    const stamp = words[entry + Entry.stamp];
    if (!staysSteady(stamp, steady, tcpFlags[i], now)) return false;
    const tracked = generation.activeBackend(vip[i], words[entry + Entry.backend]);
    if (tracked === NONE) return false;
    backend[i] = tracked;
    if (stamp !== steady) words[entry + Entry.stamp] = steady;
    return true;
  }

  pipeline.hooks.select.tap({ name: 'conntrack-lookup', stage: Stage.lookup }, () => {
    const { generation } = pipeline;
    const { size } = batch;
    pending.tasks = 0;
    pending.renewals = 0;
    for (let i = 0; i < size; i++) {
      if (family[i] === 4) locate(ipv4, i);
      else locate(ipv6, i);
    }
    if (ipv4.size + ipv6.size > CACHED_FLOWS) prefetch(size);

    const now = clock.seconds;
    const steady = stampFor(IpProtocol.tcp, State.established, now, timeouts);
    for (let i = 0; i < size; i++) {
      if (vip[i] === NONE) continue;
      if ((flags[i] & (Flag.stray | Flag.portless)) !== 0) {
        if ((flags[i] & Flag.stray) !== 0) lookUpStray(generation, i);
      } else if (backend[i] !== NONE) defer(i, Task.overwrite);
      else if (family[i] === 4) {
        if (!followSteady(generation, ipv4, i, steady, now)) lookUp(generation, ipv4, i);
      } else if (!followSteady(generation, ipv6, i, steady, now)) lookUp(generation, ipv6, i);
    }
  });

  function record(generation: Generation, table: FlowTable, i: number): void {
    // An earlier packet of the batch may have made or renewed the entry since the lookup.
    const hash = hashOf(table, i);
    const entry = entryOf(table, i, hash);
    const { words } = table;
    if (entry !== MISSING && tasks[i] !== Task.overwrite && follow(generation, words, entry, i)) return;
    const identity = backend[i] === NONE ? 0 : generation.identityOf(backend[i]);
    if (!(identity > 0)) return;

    const word = generation.standing(vip[i], identity) === Standing.absent ? identity | OUTSIDER : identity;
    const live = entry !== MISSING && !hasExpired(words[entry + Entry.stamp], clock.seconds);
    const control = controlFlags(i);
    const goesOn = live && !isSyn(control);
    const first = firstStates === undefined ? State.opening : firstStates[i];
    const state = stateAfter(goesOn ? stateOf(words[entry + Entry.stamp]) : first, control);
    const stamp = stampFor(protocol[i], state, clock.seconds, timeouts);
    if (entry === MISSING) {
      (table.insert(hash, source, destination, 4 * i, portsOf(i), stamp, word) ? created : untracked).add(1);
      return;
    }
    if (goesOn && words[entry + Entry.backend] !== word) moved.add(1);
    words[entry + Entry.backend] = word;
    words[entry + Entry.stamp] = stamp;
  }

  pipeline.hooks.select.tap({ name: 'conntrack-record', stage: Stage.record }, () => {
    if (pending.tasks === 0) return;
    const { generation } = pipeline;
    const { size } = batch;
    // A table that was full at the lookup has nothing new in it, so a flood needs no second search.
    const full4 = ipv4.size === ipv4.capacity;
    const full6 = ipv6.size === ipv6.capacity;
    let refused = 0;
    for (let i = 0; i < size; i++) {
      if (tasks[i] === Task.nothing) continue;
      if (tasks[i] === Task.add && (family[i] === 4 ? full4 : full6)) refused++;
      else record(generation, family[i] === 4 ? ipv4 : ipv6, i);
    }
    untracked.add(refused);
    flows.set(ipv4.size + ipv6.size);
  });

  startSweeper(pipeline, [ipv4, ipv6], flows);
}

// Makes later fragments follow the first: remembers where it went, and holds those that come before it.
import { type DropReason, Flag, NONE, type Pipeline } from 'maglev-lb';
import { Piece, readPiece, termOf } from './datagram.ts';
import { Entry, FragmentTable, List } from './fragment-table.ts';
import { HeldQueues } from './held.ts';

export interface Limits {
  readonly capacity: number;
  readonly maxHeld: number;
}

export interface DatagramTracker {
  /** Fragment `i` is a first one, and has been through `select`. It may add packets to the batch. */
  lead(i: number): void;
  /** The first fragment that `pieces` describes from `p` was dropped. */
  refuse(pieces: Int32Array, p: number): void;
  /** Fragment `i` is a later one: it gets its first's backend, or is held or dropped. */
  follow(i: number): void;
  /** Drops what is older than `timeout`, and sends on what a pass had no room for. */
  tick(timeout: number): void;
  /** Forgets the VIPs that are 0 in `present`, before their ids can pass to others. */
  keepVips(present: Int32Array): void;
}

/** Held fragments rejoin a batch only up to this size, which leaves room to split each one in two. */
const LARGEST_BATCH = 384;
/** What `select` may have said about the way to the backend. */
const ROUTE_FLAGS = Flag.crossed | Flag.toBalancer;

export function createDatagramTracker(pipeline: Pipeline, { capacity, maxHeld }: Limits): DatagramTracker {
  const { batch, clock } = pipeline;
  const { flags, vip, backend, tunnelBytes } = batch;
  // A waiting entry holds a fragment, so orphans never take the place of a decided datagram.
  const table = new FragmentTable(capacity + maxHeld);
  const { words, oldest, sizes } = table;
  const held = new HeldQueues(maxHeld);
  /** Held fragments whose first has come: those being released, and those left for the next tick. */
  const released = Int32Array.of(NONE, NONE);
  const overdue = Int32Array.of(NONE, NONE);
  const piece = new Int32Array(Piece.words);

  const orphan = pipeline.dropReason('fragment-orphan', 'Its first fragment did not come in time');
  const evicted = pipeline.dropReason('fragment-evicted', 'Too many fragments were waiting for their first');
  const refused = pipeline.dropReason(
    'fragment-refused',
    'Its first fragment was dropped, or its backend left',
  );
  const overlap = pipeline.dropReason('fragment-overlap', "It would overwrite its first fragment's headers");
  const completed = pipeline.counter('completed', 'Datagrams of which every fragment was sent on');
  const displaced = pipeline.counter('displaced', 'Unfinished datagrams forgotten to make room in the table');
  const datagrams = pipeline.gauge('datagrams', 'Datagrams in the table');
  const waiting = pipeline.gauge('waiting', 'Fragments that are held');

  function forget(entry: number, reason: DropReason): void {
    while (words[entry + Entry.firstHeld] !== NONE) {
      batch.discard(held.shift(words, entry + Entry.firstHeld), reason);
    }
    table.remove(entry);
  }

  /** Gives a first fragment a new entry. An old one is of an earlier datagram with that id, or of a copy. */
  function decide(pieces: Int32Array, p: number, identity: number): number {
    const old = table.find(pieces, p);
    if (old !== NONE) {
      released[0] = words[old + Entry.firstHeld];
      table.remove(old);
    }
    if (sizes[List.decided] === capacity) {
      table.remove(oldest[List.decided]);
      displaced.add(1);
    }
    const entry = table.add(pieces, p, List.decided, clock.milliseconds);
    words[entry + Entry.identity] = identity;
    words[entry + Entry.headersEnd] = pieces[p + Piece.headersEnd];
    words[entry + Entry.balance] = termOf(pieces, p);
    return entry;
  }

  function refuse(pieces: Int32Array, p: number): void {
    decide(pieces, p, 0);
    while (released[0] !== NONE) batch.discard(held.shift(released, 0), refused);
  }

  /** Sends on the later fragment that `piece` describes. */
  function send(i: number, entry: number): void {
    if (piece[Piece.start] < words[entry + Entry.headersEnd]) {
      batch.drop(i, overlap);
      return;
    }
    words[entry + Entry.balance] += termOf(piece, 0);
    const identity = words[entry + Entry.identity];
    backend[i] = identity === 0 ? NONE : pipeline.generation.backendOf(identity);
    if (backend[i] === NONE) {
      batch.drop(i, refused);
      return;
    }
    vip[i] = words[entry + Entry.vip];
    tunnelBytes[i] = words[entry + Entry.tunnelBytes];
    flags[i] &= ~Flag.redirected;
    batch.flag(i, words[entry + Entry.flags]);
  }

  function freeIfComplete(entry: number): void {
    if (words[entry + Entry.balance] !== 0) return;
    if (words[entry + Entry.identity] !== 0) completed.add(1);
    table.remove(entry);
  }

  /** Puts the next fragment of a queue back in the batch, or leaves it for the next tick. */
  function resumeNext(queue: Int32Array): number {
    const ticket = held.shift(queue, 0);
    const i = batch.size < LARGEST_BATCH ? batch.resume(ticket) : NONE;
    if (i === NONE) held.push(overdue, 0, ticket);
    return i;
  }

  function lead(first: number): void {
    readPiece(batch, first, piece, 0);
    const identity = backend[first] === NONE ? 0 : pipeline.generation.identityOf(backend[first]);
    if (!(identity > 0)) {
      refuse(piece, 0);
      return;
    }
    // Another cluster may redirect it once among its own balancers.
    flags[first] &= ~Flag.redirected;
    const entry = decide(piece, 0, identity);
    words[entry + Entry.vip] = vip[first];
    words[entry + Entry.flags] = flags[first] & ROUTE_FLAGS;
    words[entry + Entry.tunnelBytes] = tunnelBytes[first];
    while (released[0] !== NONE) {
      const i = resumeNext(released);
      if (i === NONE) continue;
      readPiece(batch, i, piece, 0);
      send(i, entry);
    }
    freeIfComplete(entry);
  }

  /** Holds the later fragment that `piece` describes. The oldest orphans make room for it. */
  function hold(i: number): void {
    if (held.isFull && oldest[List.waiting] !== NONE) forget(oldest[List.waiting], evicted);
    const ticket = held.isFull ? NONE : batch.hold(i);
    if (ticket === NONE) {
      batch.drop(i, evicted);
      return;
    }
    let entry = table.find(piece, 0);
    if (entry === NONE) entry = table.add(piece, 0, List.waiting, clock.milliseconds);
    held.push(words, entry + Entry.firstHeld, ticket);
  }

  function follow(i: number): void {
    readPiece(batch, i, piece, 0);
    const entry = table.find(piece, 0);
    if (entry === NONE || words[entry + Entry.list] === List.waiting) {
      hold(i);
    } else {
      send(i, entry);
      freeIfComplete(entry);
    }
  }

  function expire(list: List, timeout: number): void {
    while (
      oldest[list] !== NONE &&
      ((clock.milliseconds - words[oldest[list] + Entry.since]) | 0) >= timeout
    ) {
      forget(oldest[list], orphan);
    }
  }

  function tick(timeout: number): void {
    expire(List.waiting, timeout);
    expire(List.decided, timeout);
    // These start again at `rx`, and find their datagrams decided.
    while (overdue[0] !== NONE && batch.size < LARGEST_BATCH) if (resumeNext(overdue) === NONE) break;
    datagrams.set(sizes[List.waiting] + sizes[List.decided]);
    waiting.set(held.size);
  }

  function keepVips(present: Int32Array): void {
    for (let entry = oldest[List.decided]; entry !== NONE; entry = words[entry + Entry.newer]) {
      if (present[words[entry + Entry.vip]] !== 1) words[entry + Entry.identity] = 0;
    }
  }

  return { lead, refuse, follow, tick, keepVips };
}

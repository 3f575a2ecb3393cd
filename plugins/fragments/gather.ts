// The packet thread's half: brings the fragments of a datagram to one balancer, and to one thread there.
import { defineKey, Flag, NONE, type Pipeline, Stage } from 'maglev-lb';
import { type VipMatcher, vipMatcherOf } from '../vip-match/index.ts';
import { Piece, readPiece, tupleHash } from './datagram.ts';
import { createDatagramTracker, type Limits } from './datagram-tracker.ts';
import type { PeerChoice } from './peer-watch.ts';
import { choosePeer } from './peers.ts';
import { createProbeStage } from './probe-stage.ts';

export interface Settings extends Omit<PeerChoice, 'live'> {
  /** By VIP id: 1 if it takes fragments. Empty if none does. */
  readonly wanted: Int32Array;
  /** By VIP id: 1 if there is such a VIP. */
  readonly present: Int32Array;
  /** Those that are alive. */
  readonly peers: Int32Array;
  /** Threads below this one gather no datagrams. */
  readonly firstThread: number;
  /** In milliseconds. */
  readonly timeout: number;
}
export const settings = defineKey<Settings>('fragments');

/** Not the config's `hashSeed`, on which threads differ for a moment when a reload changes it. */
const THREAD_SEED = 0x66726167;

export function gather(pipeline: Pipeline, limits: Limits): void {
  const { batch, hooks, thread, threads } = pipeline;
  const { family, protocol, destination, destinationPort, flags, vip, backend } = batch;
  const datagrams = createDatagramTracker(pipeline, limits);
  const redirected = pipeline.counter('redirected', 'Fragments redirected to another balancer');
  const probes = createProbeStage(pipeline);
  const peersUp = pipeline.gauge('peers-up', 'Other balancers that get their share of fragments');
  const peersDown = pipeline.gauge('peers-down', 'Other balancers whose share goes to the rest');
  const ringFull = pipeline.dropReason('fragment-ring-full', "The ring to its datagram's thread was full");

  // Any tap may drop a first fragment on its way through `select`, so each leaves a note here before.
  /** 0, or for a fragment that is gathered here, one more than the number of notes before it. */
  const place = pipeline.column();
  const notes = new Int32Array(place.length * Piece.words);
  let noted = 0;
  let settled = 0;

  let current: Settings;
  let matcher: VipMatcher | undefined;
  hooks.generation.tap('fragments', (generation) => {
    current = generation.get(settings) as Settings;
    matcher = vipMatcherOf(generation);
    datagrams.keepVips(current.present);
    if (thread > 0) return;
    peersUp.set(current.counts.up);
    peersDown.set(current.counts.down);
  });

  function hasWork(): boolean {
    return batch.any(Flag.fragment) && (current.wanted.length > 0 || batch.any(Flag.crossed));
  }

  /** Another cluster splits an IPv4 packet that is too big to cross, so every VIP must take such pieces. */
  function isCrossedPiece(i: number): boolean {
    return (flags[i] & Flag.crossed) !== 0 && family[i] === 4;
  }

  /** Whether a VIP that is marked in `vips` has the fragment's address. A whole datagram gets one answer. */
  function isFor(i: number, vips: Int32Array): boolean {
    if (matcher === undefined || vips.length === 0) return false;
    return matcher.hasMarkedVip(family[i], destination, 4 * i, family[i] === 4 ? protocol[i] : NONE, vips);
  }

  function isAdmitted(i: number): boolean {
    return isFor(i, isCrossedPiece(i) ? current.present : current.wanted);
  }

  /** The first fragments of the notes before `end` have not come out of `select`. */
  function refuseUpTo(end: number): void {
    for (; settled < end; settled++) datagrams.refuse(notes, settled * Piece.words);
  }

  function closeNotes(): void {
    refuseUpTo(noted);
    noted = 0;
    settled = 0;
  }

  function moveToThreads(): void {
    if (!hasWork()) return;
    const { firstThread } = current;
    const { size } = batch;
    for (let i = 0; i < size; i++) {
      if ((flags[i] & Flag.fragment) === 0 || !isAdmitted(i)) continue;
      const owner = firstThread + (tupleHash(batch, i, THREAD_SEED) % (threads - firstThread));
      if (owner !== thread && !batch.handOver(i, owner)) batch.drop(i, ringFull);
    }
  }

  function redirect(i: number): boolean {
    if ((flags[i] & Flag.redirected) !== 0 || current.peers.length === 0) return false;
    // One tunnel brought all the pieces here.
    if (isCrossedPiece(i) && !isFor(i, current.wanted)) return false;
    backend[i] = choosePeer(current.peers, tupleHash(batch, i, pipeline.generation.hashSeed));
    if (backend[i] === NONE) return false;
    batch.flag(i, Flag.redirected | Flag.toBalancer);
    redirected.add(1);
    return true;
  }

  /** Leaves the fragment unmatched, for the core to drop, unless its own VIP takes it. */
  function matchFirst(i: number): void {
    readPiece(batch, i, notes, noted++ * Piece.words);
    const found = (matcher as VipMatcher).vipOf(
      family[i],
      destination,
      4 * i,
      protocol[i],
      destinationPort[i],
    );
    if (found === NONE || !(isCrossedPiece(i) || current.wanted[found] === 1)) return;
    vip[i] = found;
    flags[i] &= ~Flag.unmatched;
    batch.flag(i, Flag.stray);
  }

  function admit(): void {
    if (!hasWork()) return;
    closeNotes();
    const { probing } = current;
    const { size } = batch;
    for (let i = 0; i < size; i++) {
      place[i] = 0;
      if ((flags[i] & Flag.fragment) === 0 || vip[i] !== NONE || backend[i] !== NONE) continue;
      if (!isAdmitted(i) || (probing !== undefined && probes.take(i, probing))) continue;
      if (redirect(i)) {
        flags[i] &= ~Flag.unmatched;
        continue;
      }
      place[i] = noted + 1;
      // A later fragment goes through `select` with no VIP, so that nothing chooses for it.
      if ((flags[i] & Flag.laterFragment) !== 0) flags[i] &= ~Flag.unmatched;
      else matchFirst(i);
    }
  }

  /** Works in the order of arrival, since one batch may have two datagrams with the same id. */
  function follow(): void {
    if (!batch.any(Flag.fragment)) return;
    const { size } = batch;
    for (let i = 0; i < size; i++) {
      if (place[i] === 0) continue;
      refuseUpTo(Math.min(place[i] - 1, noted));
      if ((flags[i] & Flag.laterFragment) !== 0) {
        datagrams.follow(i);
      } else {
        if (settled === place[i] - 1) settled++;
        datagrams.lead(i);
      }
    }
    closeNotes();
  }

  if (threads > 1) hooks.rx.tap({ name: 'fragments', stage: Stage.steer - 10 }, moveToThreads);
  hooks.classify.tap({ name: 'fragments', stage: Stage.admit - 10 }, admit);
  hooks.select.tap({ name: 'fragments', stage: Stage.record + 90 }, follow);
  hooks.tick.tap('fragments', () => {
    // `follow` does not run in a pass that has lost all its packets.
    closeNotes();
    datagrams.tick(current.timeout);
    if (thread === 0 && current.probing !== undefined) probes.send(current.probing.board);
  });
}

// Shared memory in which the controller leaves probes for the first packet thread, and any thread leaves answers.

import { MOST_PEERS } from './peers.ts';
import { Note } from './probe.ts';

/** Words of a probe that waits to be sent. */
export enum Posted {
  backend = 0,
  length = 1,
  packet = 2,
  words = 24,
}

/** There is a slot for each of `MOST_PEERS`. */
export enum Board {
  /** Probes still to be sent. The controller writes more only when it is 0. */
  unsent = 0,
  /** 1 while this balancer takes its share of fragments. */
  isWilling = 1,
  /** By a peer's slot: what its probes carry, so that no client can forge an answer. */
  tokens = 2,
  /** By a peer's slot: 0, `REFUSED`, or one more than the `Note.service` that has come back. */
  answers = tokens + 256,
  probes = answers + 256,
}
export const REFUSED = -1;
/** A peer gets two probes in a round at most. */
export const BOARD_WORDS = Board.probes + 2 * MOST_PEERS * Posted.words;

export function postProbes(
  board: Int32Array,
  probes: readonly { backend: number; packet: Uint8Array }[],
): void {
  for (const [i, { backend, packet }] of probes.entries()) {
    const at = Board.probes + i * Posted.words;
    board.set([backend, packet.length], at);
    new Uint8Array(board.buffer).set(packet, board.byteOffset + 4 * (at + Posted.packet));
  }
  Atomics.store(board, Board.unsent, probes.length);
}

/** Takes the note, at `at`, of a probe that has come back. */
export function recordAnswer(board: Int32Array, view: DataView, at: number): void {
  const slot = view.getUint32(at + Note.slot);
  if (slot >= MOST_PEERS || board[Board.tokens + slot] !== view.getInt32(at + Note.token)) return;
  const isRefused = view.getInt32(at + Note.refusal) !== 0;
  // A refusal outweighs the answer to a ping.
  if (isRefused) Atomics.store(board, Board.answers + slot, REFUSED);
  else Atomics.compareExchange(board, Board.answers + slot, 0, view.getInt32(at + Note.service) + 1);
}

// Lets `maglev explain` follow a plugin that picks the slot of a VIP's table by a hash of its own.
import type { Flows, Vip } from 'maglev-lb';
import type { Tap } from './journey.ts';

export interface SlotHash {
  /** The tap that chooses by it. */
  readonly tap: Tap;
  /** The first flow's hash, unsigned, before it is taken modulo the table's size. */
  hash(flows: Flows, seed: number): number;
}

const hashes = new WeakMap<Vip, SlotHash>();

/** Call it in a `plan` or `build` tap. It holds for as long as the VIP's config does. */
export function explainSlotsBy(vip: Vip, hash: SlotHash): void {
  hashes.set(vip, hash);
}

export function slotHashOf(vip: Vip): SlotHash | undefined {
  return hashes.get(vip);
}

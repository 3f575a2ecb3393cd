// Follows frames through a simulation, to say what became of each.

import type { PacketBatch } from '../core/forward/batch.ts';
import { Moment, Verdict } from '../core/forward/constants.ts';
import type { Control } from '../runtime/control/control.ts';
import type { Arrival, Simulation } from '../runtime/offline/simulation.ts';

export interface PacketVerdict {
  /** A packet is `held` while a plugin keeps it, or while it waits for a paused thread. */
  fate: 'sent' | 'dropped' | 'held';
  /** Why it was dropped. */
  reason?: string;
  /** The plugin that dropped or held it, or `core`. */
  plugin?: string;
  /** The name of the VIP that it matched. */
  vip?: string;
  /** The name of the backend that was chosen, which is its address unless the config names it. */
  backend?: string;
  /** The frame as it left. */
  frame?: Buffer;
}

export interface Followed extends Arrival {
  verdict?: PacketVerdict;
}

function namesOf({ serving }: Control, batch: PacketBatch, row: number): Partial<PacketVerdict> {
  const vip = serving?.vips.find(({ id }) => id === batch.vip[row])?.config;
  const address = serving?.destinationsById[batch.backend[row]]?.address.text;
  if (!serving || address === undefined) return vip ? { vip: vip.name } : {};
  const lists = [vip?.members ?? [], ...[...serving.config.pools.values()].map(({ backends }) => backends)];
  const backend = lists.flat().find((each) => each.address.text === address);
  return { ...(vip && { vip: vip.name }), backend: backend?.name ?? address };
}

/** Returns a function that receives frames on a thread, and gives a verdict for each. */
export function followFrames(
  control: Control,
  simulation: Simulation<Followed>,
): (frames: readonly Uint8Array[], thread: number) => PacketVerdict[] {
  const switches = simulation.forwarders.map(({ batch, observers }, thread) => {
    const { taps, counters } = control.threads.descriptions[thread];
    const fateOf = (tap: number, verdict: number): PacketVerdict | undefined => {
      // This stands only if the port refuses the frame, as one whose offsets are wrong.
      if (tap === Moment.departure) return { fate: 'dropped', reason: 'plugin-error', plugin: 'core' };
      if (verdict === Verdict.live || verdict === Verdict.sent) return undefined;
      const plugin = taps[tap - 1]?.plugin ?? 'core';
      return verdict > 0
        ? { fate: 'dropped', reason: counters[verdict - 1].name, plugin }
        : { fate: 'held', plugin };
    };
    const observe = (tap: number, first: number, end: number): void => {
      for (let row = first; row < end; row++) {
        const fate = fateOf(tap, batch.verdict[row]);
        const followed = simulation.origins.get(batch.buffer[row]);
        if (fate && followed) followed.verdict = { ...fate, ...namesOf(control, batch, row) };
      }
    };
    return observers.add(observe, (error) => {
      throw error;
    });
  });
  return (frames, thread) => {
    const followed = frames.map((frame): Followed => ({ frame }));
    for (const turn of switches) turn(true);
    simulation.receive(followed, thread);
    for (const turn of switches) turn(false);
    return followed.map(({ verdict }) => verdict as PacketVerdict);
  };
}

/** Notes that the port took a followed frame. */
export function markSent(followed: Followed | undefined, frame: Buffer): void {
  if (!followed?.verdict) return;
  const { reason: _reason, plugin: _plugin, ...names } = followed.verdict;
  followed.verdict = { ...names, fate: 'sent', frame };
}

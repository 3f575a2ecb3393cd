// Whether a backend takes new flows, and if not, why.
import type { Backend, PlannedPool, PlannedVip, Readout } from 'maglev-lb';
import type { Drains } from './drains.ts';
import type { BackendStatus } from './status-schema.ts';

export type Inventory = ReturnType<Readout['inventory']>;
export type BackendStanding = Omit<BackendStatus, 'name' | 'address' | 'packets' | 'bytes'>;

/** `vip` narrows health to the checks that count for that VIP. Without it, those of every pool count. */
export type Judge = (backend: Backend, owner: PlannedPool, vip?: PlannedVip) => BackendStanding;

const UNCHECKED = { health: 'unchecked' } as const;

export function judgeFor(inventory: Inventory, drains: Drains): Judge {
  return (backend, owner, vip) => {
    const { address } = backend;
    const drained = drains.has(address.text);
    const weight = inventory.weightIn(owner, backend);
    const unreachable = inventory.whyUnreachable(owner, backend);
    if (unreachable) return { state: 'unreachable', health: 'down', reason: unreachable, drained };

    const result = inventory.findingOn(backend, vip) ?? UNCHECKED;
    const isAwaited = 'state' in owner && owner.state === 'pending';
    if (weight && !isAwaited) return { state: 'serving', drained, ...result };
    if (result.health === 'down') return { state: 'down', drained, ...result };
    if (drained || weight === 0) return { state: 'drained', drained, ...result };
    if (isAwaited || result.health === 'pending') return { state: 'pending', drained, ...result };
    return { state: 'left-out', drained, ...result, reason: owner.whyOut(address) };
  };
}

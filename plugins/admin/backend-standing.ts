// Whether a backend takes new flows, and if not, why.
import type { Backend, Controller, Plan, PlannedPool, PlannedVip } from 'maglev-lb';
import { type BackendHealth, healthStatus } from '../health/index.ts';
import { weightIn, whyUnreachable } from '../telemetry/index.ts';
import type { Drains } from './drains.ts';
import type { BackendStatus } from './status-schema.ts';

export type BackendStanding = Omit<BackendStatus, 'name' | 'address' | 'packets' | 'bytes'>;

/** `vip` narrows health to the checks that count for that VIP. Without it, those of every pool count. */
export type Judge = (backend: Backend, owner: PlannedPool, vip?: PlannedVip) => BackendStanding;

function resultOf(
  checked: BackendHealth | undefined,
): Pick<BackendStanding, 'health' | 'reason' | 'check' | 'since'> {
  if (!checked) return { health: 'unchecked' };
  const { up, since, reason, checks } = checked;
  if (up) return { health: 'up', since };
  const culprits = checks.filter((each) => each.up === up && each.reason !== undefined);
  const culprit = culprits.find((each) => each.reason === reason) ?? culprits[0];
  return {
    health: up === false ? 'down' : 'pending',
    reason,
    check: culprit && { type: culprit.type, port: culprit.port },
    since,
  };
}

export function judgeFor(controller: Controller, plan: Plan, drains: Drains): Judge {
  const health = controller.find(healthStatus);
  return (backend, owner, vip) => {
    const { address } = backend;
    const drained = drains.has(address.text);
    const weight = weightIn(owner, backend);
    const unreachable = whyUnreachable(plan, owner, backend);
    if (unreachable) return { state: 'unreachable', health: 'down', reason: unreachable, drained };

    const result = { drained, ...resultOf(health?.backend(address.text, vip?.config.name)) };
    const isAwaited = 'state' in owner && owner.state === 'pending';
    if (weight && !isAwaited) return { state: 'serving', ...result };
    if (result.health === 'down') return { state: 'down', ...result };
    if (drained || weight === 0) return { state: 'drained', ...result };
    if (isAwaited || result.health === 'pending') return { state: 'pending', ...result };
    return { state: 'left-out', ...result, reason: owner.whyOut(address) };
  };
}

// The VIPs and backends that serve, as metrics and the admin API report them.
import { setImmediate } from 'node:timers/promises';
import type { Backend, Config, Controller, Member, Plan } from '../../core/index.ts';

const STEPS_BETWEEN_RESTS = 8192;
const NO_TRAFFIC = { packets: 0, bytes: 0 };

const backendLists = new WeakMap<Config, Promise<readonly Backend[]>>();
const servingCounts = new WeakMap<readonly Member[], number>();

async function listBackends({ vips }: Config): Promise<readonly Backend[]> {
  const found = new Map<string, Backend>();
  let steps = 0;
  for (const members of new Set(vips.map((vip) => vip.members))) {
    for (const member of members) {
      const other = found.get(member.address.text);
      if (!other || member.name < other.name) found.set(member.address.text, member);
      if (++steps % STEPS_BETWEEN_RESTS === 0) await setImmediate();
    }
  }
  return [...found.values()];
}

/** Each address that a VIP reaches, once. One that has several names goes by the first in their order. */
export function backendsIn(config: Config): Promise<readonly Backend[]> {
  const list = backendLists.get(config) ?? listBackends(config);
  backendLists.set(config, list);
  return list;
}

/** How many of a VIP's members take new flows. */
export function servingCount(members: readonly Member[]): number {
  const count = servingCounts.get(members) ?? members.reduce((sum, { weight }) => sum + Math.sign(weight), 0);
  servingCounts.set(members, count);
  return count;
}

export function backendTraffic(
  controller: Controller,
  plan: Plan,
  { address }: Backend,
): { packets: number; bytes: number } {
  return plan.hasBackend(address) ? controller.traffic('backend', plan.backendId(address)) : NO_TRAFFIC;
}

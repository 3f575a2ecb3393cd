// How the VIPs and backends of a generation stand, as metrics and the admin API report them.
import { setImmediate } from 'node:timers/promises';
import type { Backend, Member } from '../../core/config/model.ts';
import type { Controller, Plan, PlannedPool, PlannedVip } from '../../core/control/api.ts';
import type { BackendFinding } from '../../core/parts/readings.ts';
import type { PluginReadings } from './plugin-readings.ts';

const STEPS_BETWEEN_RESTS = 8192;
const NO_TRAFFIC = { packets: 0, bytes: 0 };

export interface ListedBackend extends Backend {
  /** The VIP or pool in which it stands best: one that gives it new flows, if any does. */
  readonly owner: PlannedPool;
}

export interface VipStanding {
  /** One of `PlannedVip`'s, or one that a plugin has declared. */
  readonly state: string;
  readonly reason: string | undefined;
  /** How many of its backends are up, if a plugin says that some which take new flows are not. */
  readonly up?: number;
}

export interface Inventory {
  /**
   * Each address once, of the VIPs and of the pools that plugins use, whether the config or a plugin gave it.
   * One that has several names goes by the first in their order.
   */
  backends(): Promise<readonly ListedBackend[]>;
  /** The VIPs in groups that have the same backends and the same members, so that work is done once. */
  vipGroups(): PlannedVip[][];
  /** The weight that a backend has now. Undefined if it is left out. */
  weightIn(owner: PlannedPool, backend: Backend): number | undefined;
  /** Why no packet can reach a backend. A VIP with no tunnel cannot reach one that is behind a gateway either. */
  whyUnreachable(owner: PlannedPool, backend: Backend): string | undefined;
  /** The worst that a plugin finds of a backend, for one VIP or else for all. */
  findingOn(backend: Backend, vip?: PlannedVip): BackendFinding | undefined;
  trafficTo(backend: Backend): { packets: number; bytes: number };
  /** No VIP is served by a balancer that does not forward, whatever its backends do. */
  standingOf(vip: PlannedVip): VipStanding;
  /** How many of a VIP's members take new flows. */
  servingCount(vip: PlannedVip): number;
}

const backendLists = new WeakMap<Plan, Promise<readonly ListedBackend[]>>();
const weightMaps = new WeakMap<readonly Member[], ReadonlyMap<string, number>>();
const servingCounts = new WeakMap<readonly Member[], number>();

function weightIn({ members }: PlannedPool, { address }: Backend): number | undefined {
  const weights = weightMaps.get(members) ?? new Map(members.map((each) => [each.address.text, each.weight]));
  weightMaps.set(members, weights);
  return weights.get(address.text);
}

function alike<Owner extends PlannedPool>(owners: Iterable<Owner>): Owner[][] {
  const groups = new Map<readonly Member[], Map<readonly Member[], Owner[]>>();
  for (const owner of owners) {
    const byMembers = groups.get(owner.backends) ?? new Map<readonly Member[], Owner[]>();
    const group = byMembers.get(owner.members) ?? [];
    groups.set(owner.backends, byMembers.set(owner.members, group));
    group.push(owner);
  }
  return [...groups.values()].flatMap((byMembers) => [...byMembers.values()]);
}

async function listBackends({ vips, pools }: Plan): Promise<readonly ListedBackend[]> {
  const found = new Map<string, { -readonly [Key in keyof ListedBackend]: ListedBackend[Key] }>();
  let steps = 0;
  for (const [owner] of alike([...vips, ...pools.values()])) {
    for (const backend of owner.backends) {
      const { name, address, weight, pluginKeys } = backend;
      const known = found.get(address.text);
      if (!known) found.set(address.text, { name, address, weight, pluginKeys, owner });
      else {
        if (name < known.name) known.name = name;
        if ((weightIn(owner, backend) ?? -1) > (weightIn(known.owner, backend) ?? -1)) known.owner = owner;
      }
      if (++steps % STEPS_BETWEEN_RESTS === 0) await setImmediate();
    }
  }
  return [...found.values()];
}

function backendsIn(plan: Plan): Promise<readonly ListedBackend[]> {
  const list = backendLists.get(plan) ?? listBackends(plan);
  backendLists.set(plan, list);
  return list;
}

function servingCount({ members, state }: PlannedVip): number {
  if (state !== 'serving') return 0;
  const count = servingCounts.get(members) ?? members.reduce((sum, { weight }) => sum + Math.sign(weight), 0);
  servingCounts.set(members, count);
  return count;
}

export function inventoryOf(controller: Controller, plan: Plan, plugins: PluginReadings): Inventory {
  return {
    backends: () => backendsIn(plan),
    vipGroups: () => alike(plan.vips),
    weightIn,
    whyUnreachable: (owner, { address }) =>
      plan.whyUnreachable(address, 'onLink' in owner && owner.onLink === true),
    findingOn: ({ address }, vip) => plugins.backend(address.text, vip?.config.name),
    trafficTo: ({ address }) =>
      plan.hasBackend(address) ? controller.traffic('backend', plan.backendId(address)) : NO_TRAFFIC,
    standingOf({ config, state, reason }) {
      if (!controller.forwarding && state !== 'down')
        return { state: 'down', reason: `this balancer is not forwarding: ${controller.trouble}` };
      return (state === 'serving' && plugins.vip(config.name)) || { state, reason };
    },
    servingCount,
  };
}

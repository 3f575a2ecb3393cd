// What /api/status and /api/vip say. Neither needs a token on loopback, so neither holds an option or a flow.
import { hostname } from 'node:os';
import { resolve } from 'node:path';
import {
  type Backend,
  type Controller,
  configLoader,
  type Plan,
  type PlannedVip,
  portStatus,
  totalsOf,
  version,
} from '../../core/index.ts';
import { bgpStatus } from '../bgp/index.ts';
import { etcdStatus } from '../etcd/index.ts';
import { healthStatus } from '../health/index.ts';
import { offloadStatus } from '../offload/index.ts';
import { backendsIn, backendTraffic, servingCount } from '../telemetry/index.ts';
import { describeAddress, describeService } from './describe.ts';
import type { Drains } from './drains.ts';
import { HttpError, ready } from './routes.ts';
import type { BackendStatus, Status, VipDetail, VipStatus } from './status-schema.ts';

/** The first `limit` items, with those that pass the test ahead of the rest. */
async function firstOf<Item>(
  items: readonly Item[],
  limit: number,
  isAhead: (item: Item) => boolean,
  plan: Plan,
): Promise<Item[]> {
  const [ahead, rest]: Item[][] = [[], []];
  for (const [i, item] of items.entries()) {
    const list = isAhead(item) ? ahead : rest;
    if (list.length < limit) list.push(item);
    if (i % 4096 === 4095) await plan.pace();
  }
  return [...ahead, ...rest].slice(0, limit);
}

export class StatusReader {
  private readonly file: string;

  constructor(
    private readonly controller: Controller,
    private readonly drains: Drains,
  ) {
    this.file = resolve(controller.config.file);
  }

  async status(limit: number): Promise<Status> {
    const { controller, drains } = this;
    const plan = ready(controller.generation);
    const loader = ready(controller.find(configLoader));
    const config = { ...loader.status, file: this.file, fingerprint: await loader.fingerprint() };
    const health = controller.find(healthStatus);
    const all = await backendsIn(plan.config);
    let down = 0;
    const isOut = ({ address }: Backend): boolean => {
      const isDown = health?.backend(address.text)?.up === false;
      if (isDown) down++;
      return isDown || drains.has(address.text);
    };
    const backends = await firstOf(all, limit, isOut, plan);
    const { threads, ...port } = ready(controller.find(portStatus)).read();
    const readings = controller.counters();
    const { counters, dropped } = totalsOf(readings);
    return {
      host: hostname(),
      version,
      shard: plan.config.shard,
      uptimeSeconds: process.uptime(),
      forwarding: controller.forwarding,
      generation: plan.number,
      config,
      counters,
      dropped: readings
        .filter(({ kind, name }) => kind === 'drop' && Object.hasOwn(dropped, name))
        .map(({ name, help }) => ({ reason: name, help, packets: dropped[name] }))
        .sort((a, b) => b.packets - a.packets),
      port,
      threads: [...threads],
      plugins: plan.config.plugins.map(({ definition }) => definition.name),
      pipeline: controller.stages().map(({ stage, taps }) => ({ stage, taps: [...taps] })),
      bgp: controller.find(bgpStatus)?.peers(),
      etcd: controller.find(etcdStatus)?.(),
      offload: controller.find(offloadStatus)?.(),
      drained: drains.list(),
      vips: plan.vips.map((vip) => this.describeVip(vip)),
      backendCounts: { all: all.length, down },
      backends: backends.map((backend) => this.describeBackend(plan, backend)),
    };
  }

  async vip(name: string, limit: number): Promise<VipDetail> {
    const plan = ready(this.controller.generation);
    const vip = plan.vips.find(({ config }) => config.name === name);
    if (!vip) throw new HttpError(404, `this balancer has no VIP named ${JSON.stringify(name)}`);
    const weights = new Map(vip.members.map(({ address, weight }) => [address.text, weight]));
    const total = vip.members.reduce((sum, { weight }) => sum + weight, 0);
    // A plugin may have added members to those in the config.
    const all = new Map(
      [...vip.members, ...vip.config.members].map((member) => [member.address.text, member]),
    );
    const members = await firstOf(
      [...all.values()],
      limit,
      ({ address }) => !weights.get(address.text),
      plan,
    );
    return {
      ...this.describeVip(vip),
      members: members.map((member) => ({
        ...this.describeBackend(plan, member),
        weight: member.weight,
        share: (weights.get(member.address.text) ?? 0) / (total || 1),
      })),
    };
  }

  private describeVip({ id, config, members, pending, fallback }: PlannedVip): VipStatus {
    const serving = servingCount(members);
    const failsOpen = this.controller.find(healthStatus)?.vip(config.name) === 'failing-open';
    const without = pending ? 'pending' : fallback ? 'fallback' : 'down';
    return {
      name: config.name,
      address: describeAddress(config),
      service: describeService(config),
      state: serving === 0 ? without : failsOpen ? 'failing-open' : 'serving',
      backends: config.members.length,
      serving,
      ...this.controller.traffic('vip', id),
    };
  }

  private describeBackend(plan: Plan, backend: Backend): BackendStatus {
    const address = backend.address.text;
    const checked = this.controller.find(healthStatus)?.backend(address);
    const result = checked?.up ? 'up' : checked?.up === false ? 'down' : 'pending';
    return {
      name: backend.name,
      address,
      health: checked ? result : 'unchecked',
      reason: result === 'down' ? checked?.reason : undefined,
      drained: this.drains.has(address),
      ...backendTraffic(this.controller, plan, backend),
    };
  }
}

// What /api/status and /api/vip say. Neither needs a token on loopback, so neither holds an option or a flow.
import { hostname } from 'node:os';
import { resolve } from 'node:path';
import {
  type Backend,
  type Controller,
  configLoader,
  describeAddress,
  describeService,
  type Plan,
  type PlannedVip,
  portStatus,
  type Readout,
  totalsOf,
  version,
} from 'maglev-lb';
import { type BackendStanding, type Inventory, judgeFor } from './backend-standing.ts';
import { isDrained } from './backend-words.ts';
import type { Condition } from './condition.ts';
import type { Drains } from './drains.ts';
import { HttpError, ready } from './routes.ts';
import { find, splitWords } from './search.ts';
import {
  type BackendStatus,
  isOwnField,
  type Status,
  type VipDetail,
  type VipStatus,
} from './status-schema.ts';

const MOST_VIPS_NAMED = 10;

/** The first `limit` items, those of rank 0 ahead of those of rank 1 and so on. One with no rank is left out. */
async function firstOf<Item>(
  items: readonly Item[],
  limit: number,
  rankOf: (item: Item) => number | undefined,
  plan: Plan,
): Promise<Item[]> {
  const ranks: Item[][] = [];
  for (const [i, item] of items.entries()) {
    const rank = rankOf(item);
    if (rank !== undefined) {
      ranks[rank] ??= [];
      if (ranks[rank].length < limit) ranks[rank].push(item);
    }
    if (i % 1024 === 1023) await plan.pace();
  }
  return ranks.flat().slice(0, limit);
}

function needsAttention({ state, reason }: BackendStanding): boolean {
  return state !== 'serving' || reason !== undefined;
}

function describeBackend(inventory: Inventory, backend: Backend, standing: BackendStanding): BackendStatus {
  const { name, address } = backend;
  return { name, address: address.text, ...standing, ...inventory.trafficTo(backend) };
}

export class StatusReader {
  private readonly file: string;
  private sources: string[] = [];

  /** Make it in `control`. */
  constructor(
    private readonly controller: Controller,
    private readonly readings: Readout,
    private readonly drains: Drains,
    private readonly condition: () => Condition,
  ) {
    this.file = resolve(controller.config.file);
    controller.hooks.commit.tap('admin', ({ sources }) => {
      this.sources = sources.map(({ text }) => text);
    });
    controller.hooks.start.tap('admin', () => {
      for (const name of [...readings.declared().sections.keys()].filter(isOwnField))
        controller.log.warn(
          `the plugin "${name}" has no section in /api/status, which has a field of that name. Rename the plugin`,
        );
    });
  }

  async status(limit: number, search = ''): Promise<Omit<Status, 'access'>> {
    const { controller, readings, drains } = this;
    const plan = ready(controller.generation);
    const loader = ready(controller.find(configLoader));
    const config = { ...loader.status, file: this.file, fingerprint: await loader.fingerprint() };
    const inventory = readings.inventory(plan);
    const lists = await this.lists(plan, inventory, limit, search);
    const { threads, ...port } = ready(controller.find(portStatus)).read();
    const counted = controller.counters();
    const { counters, dropped } = totalsOf(counted);
    return {
      host: hostname(),
      sources: this.sources,
      version,
      shard: plan.config.shard,
      time: Date.now(),
      uptimeSeconds: process.uptime(),
      forwarding: controller.forwarding,
      ...this.condition(),
      generation: plan.number,
      failedRebuild: controller.failedRebuild,
      config,
      counters,
      dropped: this.listDrops(counted, dropped),
      port,
      threads: [...threads],
      plugins: plan.config.plugins.map(({ definition }) => definition.name),
      pipeline: controller.stages().map(({ stage, taps }) => ({ stage, taps: [...taps] })),
      ...Object.fromEntries([...readings.sections()].filter(([name]) => !isOwnField(name))),
      panels: readings.panels(),
      drained: drains.list(),
      vips: plan.vips.map((vip) => this.describeVip(inventory, vip)),
      ...lists,
    };
  }

  async vip(name: string, limit: number): Promise<VipDetail> {
    const plan = ready(this.controller.generation);
    const vip = plan.vips.find(({ config }) => config.name === name);
    if (!vip) throw new HttpError(404, `this balancer has no VIP named ${JSON.stringify(name)}`);
    const inventory = this.readings.inventory(plan);
    const judge = judgeFor(inventory, this.drains);
    const total = vip.members.reduce((sum, { weight }) => sum + weight, 0);
    const members = await firstOf(
      vip.backends,
      limit,
      (member) => (inventory.weightIn(vip, member) ? 1 : 0),
      plan,
    );
    return {
      ...this.describeVip(inventory, vip),
      time: Date.now(),
      members: members.map((member) => ({
        ...describeBackend(inventory, member, judge(member, vip, vip)),
        weight: member.weight,
        share: (inventory.weightIn(vip, member) ?? 0) / (total || 1),
      })),
    };
  }

  private async lists(
    plan: Plan,
    inventory: Inventory,
    limit: number,
    search: string,
  ): Promise<Pick<Status, 'backendCounts' | 'backends' | 'found'>> {
    const judge = judgeFor(inventory, this.drains);
    const words = splitWords(search);
    const found =
      words.length > 0
        ? await find(search, {
            plan,
            vipGroups: inventory.vipGroups(),
            statuses: new Map(plan.vips.map((vip) => [vip, this.describeVip(inventory, vip)])),
            vipStates: this.readings.declared().vipStates,
            judge,
          })
        : undefined;
    const all = await inventory.backends();
    const backendCounts = { all: all.length, down: 0, unreachable: 0, drained: 0 };
    const rankOf = (backend: (typeof all)[number]): number | undefined => {
      const standing = judge(backend, backend.owner);
      if (standing.health === 'down') backendCounts.down++;
      if (standing.state === 'unreachable') backendCounts.unreachable++;
      if (isDrained(standing)) backendCounts.drained++;
      if (found && !found.backends.has(backend.address.text)) return undefined;
      if (found && words.includes(backend.name.toLowerCase())) return 0;
      return needsAttention(standing) ? 1 : 2;
    };
    const backends = (await firstOf(all, limit, rankOf, plan)).map((backend) => {
      const groups = found?.backends.get(backend.address.text);
      return {
        ...describeBackend(inventory, backend, judge(backend, backend.owner)),
        vips: groups?.flatMap((names) => names.slice(0, MOST_VIPS_NAMED)).slice(0, MOST_VIPS_NAMED),
        vipCount: groups?.reduce((sum, { length }) => sum + length, 0),
      };
    });
    return {
      backendCounts,
      backends,
      found: found && { vips: [...found.vips], backends: found.backends.size },
    };
  }

  private listDrops(
    counted: ReturnType<Controller['counters']>,
    dropped: Record<string, number>,
  ): Status['dropped'] {
    const { harmlessDrops } = this.readings.declared();
    const helps = new Map(
      counted.filter(({ kind }) => kind === 'drop').map(({ name, help }) => [name, help]),
    );
    return Object.entries(dropped)
      .map(([reason, packets]) => ({
        reason,
        help: helps.get(reason) ?? '',
        packets,
        harmless: harmlessDrops.includes(reason) || undefined,
      }))
      .sort((a, b) => b.packets - a.packets);
  }

  private describeVip(inventory: Inventory, vip: PlannedVip): VipStatus {
    const { id, config, backends, warning } = vip;
    return {
      name: config.name,
      address: describeAddress(config),
      service: describeService(config),
      ...inventory.standingOf(vip),
      warning,
      backends: backends.length,
      serving: inventory.servingCount(vip),
      ...this.controller.traffic('vip', id),
    };
  }
}

// Stands in for health checks, which need a network.
import type { Member } from '../core/config/model.ts';
import type { Build, Plan } from '../core/control/api.ts';
import { ControlStage } from '../core/control/stages.ts';
import { defineKey } from '../core/key.ts';
import { definePlugin } from '../core/plugin.ts';
import type { Address } from '../platform/address.ts';
import { show, suggestion } from '../platform/wording.ts';
import type { Resolved } from '../runtime/config/resolve.ts';
import type { Control } from '../runtime/control/control.ts';

/** The space keeps it apart from every name that a config can have. */
const NAME = 'test kit';
const WITH_HEALTH = { name: NAME, stage: ControlStage.late };
/** The `health` plugin's `failedBackends`, by which a flow that is outside its VIP's pools leaves one. */
const failedBackends = defineKey<Int32Array>('health.failed');

/** The backends that a test has failed, and a plugin that leaves them out. */
export class Failures {
  private readonly failed = new Map<string, Address>();
  private readonly plugin = definePlugin({
    name: NAME,
    control: ({ hooks }) => {
      hooks.plan.tap(WITH_HEALTH, (plan) => this.leaveOut(plan));
      hooks.build.tap(WITH_HEALTH, (build) => this.publish(build));
    },
  })();

  addTo(resolved: Resolved): Resolved {
    const { config } = resolved;
    return { ...resolved, config: { ...config, plugins: [...config.plugins, this.plugin] } };
  }

  async set({ serving, config, rebuild }: Control, backend: string, hasFailed: boolean): Promise<void> {
    const owners = [...config.pools.values(), ...(serving?.owners() ?? [])];
    const known = owners.flatMap(({ backends }) => backends);
    const chosen = known.filter(({ name, address }) => name === backend || address.text === backend);
    if (chosen.length === 0) {
      const names = new Set(known.map(({ name }) => name));
      throw new Error(`no backend ${show(backend)}. ${suggestion(backend, names)}`);
    }
    for (const { address } of chosen) {
      if (hasFailed) this.failed.set(address.text, address);
      else this.failed.delete(address.text);
    }
    await rebuild();
  }

  private leaveOut(plan: Plan): void {
    if (this.failed.size === 0) return;
    // A backend that is out keeps its id, so that its idle flows find it again.
    for (const address of this.failed.values()) plan.backendId(address);
    const lists = new Map<readonly Member[], readonly Member[]>();
    const healthyOf = (members: readonly Member[]): readonly Member[] => {
      const healthy = lists.get(members) ?? members.filter(({ address }) => !this.failed.has(address.text));
      lists.set(members, healthy);
      return healthy.length < members.length ? healthy : members;
    };
    for (const pool of plan.pools.values()) pool.members = healthyOf(pool.members);
    for (const vip of plan.vips) {
      const healthy = healthyOf(vip.members);
      if (healthy.some(({ weight }) => weight > 0) || !vip.config.pluginKeys.failOpen) vip.members = healthy;
    }
  }

  private publish(build: Build): void {
    if (this.failed.size === 0) return;
    const ids = [...this.failed.values()].map((address) => build.backendId(address));
    const marks = build.allocate(Math.max(...ids) + 1);
    for (const id of ids) marks[id] = 1;
    build.set(failedBackends, marks);
  }
}

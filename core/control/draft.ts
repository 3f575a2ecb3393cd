import { setImmediate } from 'node:timers/promises';
import type { Address } from '../../platform/address.ts';
import { UserError } from '../../platform/errors.ts';
import { membersOf } from '../config/members.ts';
import type { Config } from '../config/model.ts';
import type { Key } from '../key.ts';
import type { Build, Claim } from './api.ts';
import type { Ids, Lease } from './ids.ts';
import { type Link, type PluginClaim, sourcesOf } from './link.ts';
import { PoolInPlan, VipInPlan } from './planned.ts';
import { Providers } from './providers.ts';
import { Reachability } from './reachability.ts';
import type { SharedMemory } from './shared-memory.ts';

/** The longest that a build keeps the main thread at a stretch. */
const SLICE_MILLISECONDS = 4;

/** Loops over backends ask for a rest once in this many steps. */
export const PACE_MASK = 1023;

export interface Resources {
  readonly link: Link;
  readonly memory: SharedMemory;
  readonly vipIds: Ids;
  readonly backendIds: Ids;
}

export interface Destination extends Lease {
  readonly address: Address;
}

/** A generation on the controller's side, from its plan until it is replaced. */
export class Draft implements Build {
  readonly vips: readonly VipInPlan[];
  readonly vipLimit: number;
  readonly pools = new Map<string, PoolInPlan>();
  readonly sources: readonly Address[];
  readonly mac: Uint8Array;
  readonly mtu: number;
  /** By the text of the address. */
  readonly destinations = new Map<string, Destination>();
  readonly destinationsById: (Destination | undefined)[] = [];
  readonly values = new Map<string, unknown>();
  readonly claims: PluginClaim[] = [];
  readonly reachability = new Reachability();
  /** Each is logged when the generation serves, unless the one before had it too. */
  readonly warnings = new Set<string>();
  /** The plugin whose tap is running. */
  plugin = 'core';
  private readonly setters = new Providers('set', (message) => this.warnings.add(message));
  private readonly borrowed: Int32Array[] = [];
  private readonly vipsById: (VipInPlan | undefined)[] = [];
  private restedAt = performance.now();

  constructor(
    readonly number: number,
    readonly config: Config,
    readonly resources: Resources,
    /** The generation that serves while this one is made. */
    public earlier: Draft | undefined,
  ) {
    const { link, vipIds } = resources;
    this.vips = config.vips.map((vip) => new VipInPlan(vipIds.lease(vip.name).id, vip, this.reachability));
    for (const vip of this.vips) this.vipsById[vip.id] = vip;
    this.vipLimit = vipIds.limit;
    this.sources = sourcesOf(config, link);
    this.mac = link.mac;
    this.mtu = config.mtu ?? link.mtu;
  }

  pool(name: string): PoolInPlan {
    if (!this.config.pools.has(name)) throw new UserError(`no pool named ${JSON.stringify(name)}`);
    const pool =
      this.pools.get(name) ?? new PoolInPlan(membersOf(this.config, [name]), [name], this.reachability);
    this.pools.set(name, pool);
    return pool;
  }

  /** All that has members. */
  owners(): PoolInPlan[] {
    return [...this.vips, ...this.pools.values()];
  }

  earlierOf(owner: PoolInPlan): PoolInPlan | undefined {
    const { earlier } = this;
    return owner instanceof VipInPlan ? earlier?.vipsById[owner.id] : earlier?.pools.get(owner.poolNames[0]);
  }

  whyUnreachable(address: Address, onLink = false): string | undefined {
    return this.reachability.whyUnreachable(address, onLink);
  }

  backendId(address: Address): number {
    return this.destination(address).id;
  }

  hasBackend(address: Address): boolean {
    return this.destinations.has(address.text);
  }

  destination(address: Address): Destination {
    let destination = this.destinations.get(address.text);
    if (!destination) {
      const { id, uses } = this.resources.backendIds.lease(address.text);
      destination = { id, uses, address };
      this.destinations.set(address.text, destination);
      this.destinationsById[destination.id] = destination;
    }
    return destination;
  }

  pace(): Promise<void> | undefined {
    if (performance.now() - this.restedAt < SLICE_MILLISECONDS) return undefined;
    return setImmediate().then(() => {
      this.restedAt = performance.now();
    });
  }

  neighbourMac(address: Address): Uint8Array | undefined {
    return this.resources.link.onLinkMac(address);
  }

  claim(packets: Claim): void {
    this.claims.push({ ...packets, plugin: this.plugin });
  }

  allocate(length: number): Int32Array {
    const array = this.resources.memory.borrow(length);
    this.borrowed.push(array);
    return array.subarray(0, length);
  }

  set<Value>(key: Key<Value>, value: Value): void {
    this.setters.note(key.name, this.plugin);
    this.values.set(key.name, value);
  }

  get<Value>(key: Key<Value>): Value | undefined {
    return this.values.get(key.name) as Value | undefined;
  }

  /** No packet thread reads this generation, or ever will. */
  retire(): void {
    this.resources.memory.giveBack(this.borrowed.splice(0));
  }
}

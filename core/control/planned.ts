// A pool or a VIP in one generation: which of its backends serve, and why the others do not.
import type { Address } from '../../platform/address.ts';
import type { Member, Vip } from '../config/model.ts';
import type { PlannedPool, PlannedVip } from './api.ts';
import type { Reachability } from './reachability.ts';

type Members = readonly Member[];

const addressSets = new WeakMap<Members, ReadonlySet<string>>();

export function includes(members: Members, { text }: Address): boolean {
  const addresses = addressSets.get(members) ?? new Set(members.map(({ address }) => address.text));
  addressSets.set(members, addresses);
  return addresses.has(text);
}

export class PoolInPlan implements PlannedPool {
  members: Members;
  backends: Members;
  onLink = false;
  /** It has backends, and none can be reached. */
  isCutOff = false;
  /** The lists that plugins have assigned, each as it was accepted. */
  readonly #changes: { readonly plugin: string; readonly members: Members }[] = [];
  readonly #first: Members;
  readonly #reachability: Reachability;

  /** A backend that a plugin adds joins `poolNames`, unless it names pools of its own. */
  constructor(
    members: Members,
    readonly poolNames: readonly string[],
    reachability: Reachability,
  ) {
    this.members = this.backends = this.#first = members;
    this.#reachability = reachability;
  }

  /** The members before the tap that is running. */
  get accepted(): Members {
    return this.#changes.at(-1)?.members ?? this.#first;
  }

  accept(plugin: string, members: Members, backends: Members): void {
    this.#changes.push({ plugin, members });
    this.members = members;
    this.backends = backends;
  }

  changeBy(plugin: string): Members | undefined {
    return this.#changes.find((change) => change.plugin === plugin)?.members;
  }

  whyOut(address: Address): string | undefined {
    if (includes(this.members, address)) return undefined;
    const unreachable = this.#reachability.whyUnreachable(address, this.onLink);
    if (unreachable) return unreachable;
    const last = this.#changes.findLastIndex(({ members }) => includes(members, address));
    const change = this.#changes[last + 1];
    if (!change || !includes(this.backends, address)) return 'it is not among the backends';
    return `the plugin "${change.plugin}" has left it out`;
  }

  protected get awaited(): string | undefined {
    const [first] = this.members;
    return first && this.#reachability.obstacleTo(first.address, this.onLink)?.reason;
  }
}

export class VipInPlan extends PoolInPlan implements PlannedVip {
  fallback = false;
  pending = false;
  warning: string | undefined = undefined;

  constructor(
    readonly id: number,
    readonly config: Vip,
    reachability: Reachability,
  ) {
    super(config.members, config.pools, reachability);
  }

  get state(): PlannedVip['state'] {
    if (this.pending && !this.isCutOff) return 'pending';
    if (this.members.some(({ weight }) => weight > 0)) return 'serving';
    return this.fallback ? 'fallback' : 'down';
  }

  get reason(): string | undefined {
    const { state, backends } = this;
    if (state === 'serving') return undefined;
    if (state === 'pending') return this.awaited ?? 'its backends are being checked for the first time';
    if (backends.length === 0) return 'it has no backend';
    if (this.members.length > 0) return 'every backend that could serve is drained';
    const [{ name, address }] = backends;
    const lead = this.isCutOff ? 'no backend can be reached' : 'no backend serves';
    return `${lead} (${name}: ${this.whyOut(address)})`;
  }
}

// Backends that an operator has drained. They stay so across reloads, until restored or a restart.
import { EventEmitter, once } from 'node:events';
import { type Backend, type Config, type Controller, type Member, parseAddress } from '../../core/index.ts';
import { badRequest } from './request.ts';
import { HttpError } from './routes.ts';

/** After taps that add members, and before health's, which then sees a drain as it sees a weight of 0. */
const BEFORE_HEALTH = { name: 'admin', stage: 900 };
const COMMIT_MILLISECONDS = 60_000;

export interface Drained {
  readonly name: string;
  readonly address: string;
  /** Milliseconds since 1970. */
  readonly since: number;
}

function canonical(text: string): string | undefined {
  try {
    return parseAddress(text).text;
  } catch {
    return undefined;
  }
}

/** A name comes before an address. Pools may give one name to several addresses. */
function named<Item extends { readonly name: string }>(
  items: readonly Item[],
  wanted: string,
  addressOf: (item: Item) => string,
): Item[] {
  const byName = items.filter(({ name }) => name === wanted);
  const address = canonical(wanted);
  return byName.length > 0 ? byName : items.filter((item) => addressOf(item) === address);
}

function findBackends({ pools }: Config, wanted: string): Backend[] {
  const all = [...pools.values()].flatMap((pool) => pool.backends);
  return named(all, wanted, ({ address }) => address.text);
}

function noSuchBackend(wanted: string): HttpError {
  const message = `no backend has the name or address ${JSON.stringify(wanted)}. maglev status lists them`;
  return badRequest([{ path: ['backend'], message }]);
}

export class Drains {
  /** By address. Each change makes a new map, so that a generation can say which one it has. */
  private wanted: ReadonlyMap<string, Drained> = new Map();
  private planned = this.wanted;
  private serving = this.wanted;
  private lists = new WeakMap<readonly Member[], readonly Member[]>();
  private readonly events = new EventEmitter().setMaxListeners(0);

  constructor(private readonly controller: Controller) {
    controller.hooks.plan.tapPromise(BEFORE_HEALTH, async (plan) => {
      if (this.planned !== this.wanted) this.lists = new WeakMap();
      this.planned = this.wanted;
      if (this.planned.size === 0) return;
      for (const owner of [...plan.vips, ...plan.pools.values()]) {
        owner.members = this.withDrains(owner.members);
        await plan.pace();
      }
    });
    controller.hooks.commit.tap({ name: 'admin', stage: Number.MIN_SAFE_INTEGER }, () => {
      this.serving = this.planned;
      this.events.emit('commit');
    });
  }

  has(address: string): boolean {
    return this.serving.has(address);
  }

  list(): Drained[] {
    return [...this.serving.values()];
  }

  /** Resolves when no packet thread gives the backend a new flow. */
  async drain(wanted: string, force: boolean): Promise<Drained[]> {
    const backends = findBackends(this.controller.config, wanted);
    if (backends.length === 0) throw noSuchBackend(wanted);
    const next = new Map(this.wanted);
    const addresses = new Set<string>();
    for (const { name, address } of backends) {
      addresses.add(address.text);
      if (!next.has(address.text)) next.set(address.text, { name, address: address.text, since: Date.now() });
    }
    if (!force) this.checkNotLast(addresses, next);
    const drained = [...next.values()].filter(({ address }) => addresses.has(address));
    await this.change(next, 'backend drained', drained);
    return drained;
  }

  /** A backend can be restored after it has left the config. */
  async restore(wanted: string): Promise<Drained[]> {
    const addresses = findBackends(this.controller.config, wanted).map(({ address }) => address.text);
    const all = [...this.wanted.values()];
    const gone = named(all, wanted, ({ address }) => address);
    const restored = all.filter((each) => addresses.includes(each.address) || gone.includes(each));
    if (addresses.length + restored.length === 0) throw noSuchBackend(wanted);
    const next = new Map([...this.wanted].filter(([, each]) => !restored.includes(each)));
    await this.change(next, 'backend restored', restored);
    return restored;
  }

  private checkNotLast(addresses: ReadonlySet<string>, next: ReadonlyMap<string, Drained>): void {
    const seen = new Set<readonly Member[]>();
    for (const { members, config } of this.controller.generation?.vips ?? []) {
      if (seen.has(members)) continue;
      seen.add(members);
      const serving = members.filter(({ weight }) => weight > 0).map(({ address }) => address.text);
      if (serving.some((text) => addresses.has(text)) && serving.every((text) => next.has(text))) {
        const vip = JSON.stringify(config.name);
        throw new HttpError(
          409,
          `that would leave the VIP ${vip} no backend for new flows. Use force to go on`,
        );
      }
    }
  }

  private async change(
    next: ReadonlyMap<string, Drained>,
    what: string,
    changed: readonly Drained[],
  ): Promise<void> {
    this.wanted = next;
    for (const { name, address } of changed) this.controller.log.info(what, { backend: name, address });
    this.controller.rebuild();
    const signal = AbortSignal.timeout(COMMIT_MILLISECONDS);
    while (this.serving !== this.wanted) {
      await once(this.events, 'commit', { signal }).catch(() => {
        throw new HttpError(503, 'the change is noted, but no generation has it yet. See the log');
      });
    }
  }

  /** VIPs that shared a list still share one, in this generation and the next. */
  private withDrains(members: readonly Member[]): readonly Member[] {
    const isDrained = ({ address }: Member): boolean => this.planned.has(address.text);
    let list = this.lists.get(members);
    list ??= members.some(isDrained)
      ? members.map((member) => (isDrained(member) ? { ...member, weight: 0 } : member))
      : members;
    this.lists.set(members, list);
    return list;
  }
}

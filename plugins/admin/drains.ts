// Backends that an operator has drained. They stay so across reloads, until restored or a restart.
import { setTimeout } from 'node:timers/promises';
import {
  type Backend,
  type Controller,
  ControlStage,
  type Member,
  messageOf,
  type Plan,
  parseAddress,
} from 'maglev-lb';
import { badRequest } from './request.ts';
import { HttpError } from './routes.ts';

/** Later taps then see a drain as they see a weight of 0. */
const WEIGH = { name: 'admin', stage: ControlStage.weigh };
/** For the backends that later taps add, or give a weight again. */
const LAST = { name: 'admin', stage: ControlStage.last };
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

/** Among those of every pool in the config, and those that plugins have added. */
function findBackends({ config, generation }: Controller, wanted: string): Backend[] {
  const owners = [
    ...config.pools.values(),
    ...(generation?.vips ?? []),
    ...(generation?.pools.values() ?? []),
  ];
  const lists = new Set<readonly Backend[]>(owners.map(({ backends }) => backends));
  return named([...lists].flat(), wanted, ({ address }) => address.text);
}

/** Why the change does not serve, or undefined once it does. */
async function obstacleTo(rebuild: Promise<void>): Promise<string | undefined> {
  const done = new AbortController();
  const late = `no new generation was ready within ${COMMIT_MILLISECONDS / 1000} s`;
  try {
    await Promise.race([
      rebuild,
      setTimeout(COMMIT_MILLISECONDS, late, done).then((why) => Promise.reject(why)),
    ]);
    return undefined;
  } catch (error) {
    return messageOf(error);
  } finally {
    done.abort();
  }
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

  constructor(private readonly controller: Controller) {
    controller.hooks.plan.tapPromise(WEIGH, async (plan) => {
      if (this.planned !== this.wanted) this.lists = new WeakMap();
      this.planned = this.wanted;
      await this.applyTo(plan);
    });
    controller.hooks.plan.tapPromise(LAST, (plan) => this.applyTo(plan));
    controller.hooks.commit.tap({ name: 'admin', stage: ControlStage.first }, () => {
      this.serving = this.planned;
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
    const backends = findBackends(this.controller, wanted);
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
    const addresses = findBackends(this.controller, wanted).map(({ address }) => address.text);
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
    const { controller } = this;
    const before = controller.generation;
    const failure = await obstacleTo(controller.rebuild());
    // What was asked for may be so already, as when a drain that never applied is undone.
    const isInForce = changed.every(({ address }) =>
      [this.planned, this.serving].every((drained) => drained.has(address) === next.has(address)),
    );
    const obstacle = isInForce ? undefined : failure;
    if (!isInForce && failure === undefined && controller.generation === before)
      throw new HttpError(503, 'the balancer is stopping, and takes no more changes');
    for (const { name, address } of changed)
      controller.log.info(obstacle === undefined ? what : `${what}, once a new generation serves`, {
        backend: name,
        address,
      });
    if (obstacle === undefined) return;
    throw new HttpError(
      503,
      `the change is noted, but is not in force: ${obstacle}. The balancer keeps trying, and applies it as soon as it can`,
    );
  }

  private async applyTo(plan: Plan): Promise<void> {
    if (this.planned.size === 0) return;
    for (const owner of [...plan.vips, ...plan.pools.values()]) {
      owner.members = this.withDrains(owner.members);
      await plan.pace();
    }
  }

  /** VIPs that shared a list still share one, in this generation and the next. */
  private withDrains(members: readonly Member[]): readonly Member[] {
    const isDrained = ({ address, weight }: Member): boolean => weight > 0 && this.planned.has(address.text);
    let list = this.lists.get(members);
    list ??= members.some(isDrained)
      ? members.map((member) => (isDrained(member) ? { ...member, weight: 0 } : member))
      : members;
    this.lists.set(members, list);
    return list;
  }
}

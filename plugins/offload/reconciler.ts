// Keeps one switch in line with the assignment. Every balancer watches the switch and votes for the programs
// that its own flows agree with. The one that holds the lease changes rules and routes.
import { type Address, type Log, messageOf } from 'maglev-lb';
import { type Holding, type Program, Refusal, type SwitchDriver, type SwitchState } from './driver.ts';
import { type Entries, TABLES } from './eligibility.ts';
import type { Options, SwitchOptions } from './options.ts';

const UNKNOWN: SwitchState = { lease: 'free', holdings: new Map(), votes: [] };

export interface Assigned {
  readonly name: string;
  readonly program: Program;
  /** This balancer's flows all agree with it. */
  readonly ready: boolean;
}

export interface Surroundings {
  readonly log: Log;
  /** Milliseconds. */
  now(): number;
  times(): Pick<Options, 'lease' | 'settleTime' | 'learnTime'>;
  connect(): Promise<SwitchDriver>;
  /** What belongs on this switch now. */
  assigned(): readonly Assigned[];
  /** This balancer's tunnel address, or undefined while it is not fit to lead. */
  backstop(): Address | undefined;
  /** The name of another switch that may still serve an address. */
  elsewhere(address: string): string | undefined;
  /** Has the switch announce these host routes, and no others. */
  announce(addresses: readonly Address[]): void;
  expose(program: number, milliseconds: number): void;
}

function isIntact(holding: Holding | undefined, { entries }: Program): boolean {
  return holding?.whole === true && TABLES.every((name) => holding.entries[name] === entries[name]);
}

export class SwitchReconciler {
  /** Why the switch cannot be used. */
  error: string | undefined = 'not connected yet';
  leading = false;
  /** The programs whose routes we have given the switch. */
  readonly announced = new Map<number, Program>();
  /** By program id: why the leader has not put it on the switch. */
  readonly obstacles = new Map<number, string>();
  #driver: SwitchDriver | undefined;
  #state = UNKNOWN;
  #readAt = 0;
  /** By program id: since when it has had rules and no route. */
  readonly #leaving = new Map<number, number>();
  /** By program id: when to try again after a refusal. */
  readonly #retryAt = new Map<number, number>();

  constructor(
    public options: SwitchOptions,
    private readonly world: Surroundings,
  ) {}

  /** A switch that has gone quiet may serve on until its BGP session with the leader times out. */
  get holdings(): SwitchState['holdings'] {
    const isStale = this.error !== undefined && this.world.now() - this.#readAt > this.world.times().lease;
    return (isStale ? UNKNOWN : this.#state).holdings;
  }

  get used(): Entries {
    const used = { host: 0, ecmp: 0, tunnel: 0 };
    for (const { entries } of this.holdings.values()) for (const name of TABLES) used[name] += entries[name];
    return used;
  }

  /** Takes back the routes of programs that no longer belong here. It does not wait for the switch. */
  withdrawUnassigned(): void {
    const wanted = new Set(this.world.assigned().map(({ program }) => program.id));
    this.#withdraw((id) => !wanted.has(id));
  }

  /** One round. Rounds must not overlap. */
  async step(): Promise<void> {
    try {
      this.#driver ??= await this.world.connect();
      const driver = this.#driver;
      await this.#read(driver);
      await this.#takePart(driver);
      if (this.error !== undefined) this.world.log.info('the switch is connected');
      this.error = undefined;
      if (!this.leading) return;
      await this.#removeUnassigned(driver);
      await this.#placeAssigned(driver);
    } catch (error) {
      const message = messageOf(error);
      if (message !== this.error) this.world.log.warn(`the switch's VIPs stay in software: ${message}`);
      this.error = message;
      this.disconnect();
    }
  }

  /** Hands the switch's traffic to the software, and its lease to whoever wants it. */
  async resign(): Promise<void> {
    this.#setLeading(false);
    // The lease runs out by itself if this fails.
    await this.#driver?.release().catch(() => {});
  }

  disconnect(): void {
    this.#setLeading(false);
    this.#driver?.close();
    this.#driver = undefined;
  }

  async #read(driver: SwitchDriver): Promise<void> {
    this.#state = await driver.read();
    this.#readAt = this.world.now();
    for (const id of this.#state.holdings.keys()) this.#expose(id);
  }

  async #takePart(driver: SwitchDriver): Promise<void> {
    const backstop = this.world.backstop();
    if (!backstop && this.#state.lease === 'ours') await this.resign();
    const ready = this.world.assigned().flatMap(({ program, ready }) => (ready ? program.id : []));
    for (const id of ready) this.#expose(id);
    // A switch with no room for a vote can go on serving what it has.
    await refusalOf(driver.vote(ready));
    const { lease } = this.#state;
    if (!backstop || lease === 'theirs') return this.#setLeading(false);
    const refusal = await refusalOf(driver.claim(backstop));
    // Another may have changed the rules between our reading and our claim.
    if (lease === 'free' || refusal) await this.#read(driver);
    if (refusal && this.#state.lease !== 'theirs') throw new Error(refusal);
    this.#setLeading(!refusal);
  }

  async #removeUnassigned(driver: SwitchDriver): Promise<void> {
    const { holdings } = this.#state;
    const wanted = new Map(this.world.assigned().map(({ program }) => [program.id, program]));
    const stays = (id: number): boolean => {
      const program = wanted.get(id);
      return program !== undefined && isIntact(holdings.get(id), program);
    };
    this.#withdraw((id) => !stays(id));
    for (const id of this.#leaving.keys()) if (stays(id) || !holdings.has(id)) this.#leaving.delete(id);
    for (const id of holdings.keys()) {
      if (stays(id)) continue;
      const since = this.#leaving.get(id) ?? this.world.now();
      this.#leaving.set(id, since);
      if (this.world.now() - since >= this.world.times().settleTime) await driver.remove(id);
    }
    if (this.#leaving.size > 0) await this.#read(driver);
  }

  async #placeAssigned(driver: SwitchDriver): Promise<void> {
    const assigned = this.world.assigned();
    const wanted = new Set(assigned.map(({ program }) => program.id));
    for (const map of [this.obstacles, this.#retryAt])
      for (const id of map.keys()) if (!wanted.has(id)) map.delete(id);
    for (const { name, program, ready } of assigned) {
      const { id } = program;
      if (!ready || this.announced.has(id) || (this.#retryAt.get(id) ?? 0) > this.world.now()) continue;
      const obstacle = this.#obstacleTo(program) ?? (await this.#install(driver, program));
      if (obstacle) {
        if (obstacle !== this.obstacles.get(id))
          this.world.log.info('a VIP stays in software', { vip: name, reason: obstacle });
        this.obstacles.set(id, obstacle);
        continue;
      }
      this.obstacles.delete(id);
      // A new generation may have come while the rules went in.
      if (!this.leading || !this.world.assigned().some((each) => each.program.id === id && each.ready))
        continue;
      this.announced.set(id, program);
      this.#publish();
      this.world.log.info('a VIP is offloaded', { vip: name });
    }
  }

  #obstacleTo(program: Program): string | undefined {
    const { holdings, votes } = this.#state;
    const other = this.world.elsewhere(program.address.text);
    if (other !== undefined) return `it has not yet left the switch ${JSON.stringify(other)}`;
    const waiting = votes.filter((ids) => !ids.has(program.id)).length;
    if (waiting > 0) return `${waiting} of the other balancers have not agreed to its table`;
    if (isIntact(holdings.get(program.id), program)) return undefined;
    if ([...holdings].some(([id, { address }]) => id === program.id || address === program.address.text)) {
      return 'its old rules have not yet left the switch';
    }
    const { used, options } = this;
    const full = TABLES.find((name) => used[name] + program.entries[name] > options.tables[name]);
    if (!full) return undefined;
    const free = Math.max(0, options.tables[full] - used[full]);
    return `the switch's ${full} table is full: it needs ${program.entries[full]} entries, and ${free} are free`;
  }

  /** Gives the switch's refusal, if any. Rules that are already right are left as they are. */
  async #install(driver: SwitchDriver, program: Program): Promise<string | undefined> {
    if (this.#state.holdings.has(program.id)) return undefined;
    const refusal = await refusalOf(driver.install(program));
    if (refusal) this.#retryAt.set(program.id, this.world.now() + this.world.times().lease);
    else await this.#read(driver);
    return refusal;
  }

  #expose(program: number): void {
    const { lease, learnTime } = this.world.times();
    this.world.expose(program, lease + learnTime);
  }

  #setLeading(leading: boolean): void {
    if (leading !== this.leading)
      this.world.log.info(leading ? 'leading the switch' : 'no longer leading the switch');
    this.leading = leading;
    if (leading) return;
    this.#withdraw(() => true);
    this.#leaving.clear();
    this.obstacles.clear();
  }

  #withdraw(goes: (id: number) => boolean): void {
    const gone = [...this.announced.keys()].filter(goes);
    for (const id of gone) this.announced.delete(id);
    if (gone.length > 0) this.#publish();
  }

  #publish(): void {
    this.world.announce([...this.announced.values()].map(({ address }) => address));
  }
}

async function refusalOf(change: Promise<void>): Promise<string | undefined> {
  try {
    await change;
    return undefined;
  } catch (error) {
    if (error instanceof Refusal) return error.message;
    throw error;
  }
}

// One switch's keeper, with its real clock, connection and BGP session.
import { setTimeout } from 'node:timers/promises';
import type { Address, Log } from 'maglev-lb';
import { BgpHostAnnouncer, type BgpPeerStatus } from '../bgp/index.ts';
import { type SwitchOptions, sourcesOf } from './options.ts';
import { connectOvs, type Identity } from './ovs/driver.ts';
import { Keeper, type Surroundings } from './reconciler.ts';

/** How often a switch is read within one lease. */
export const ROUNDS_A_LEASE = 5;

export interface Cluster extends Omit<Surroundings, 'now' | 'connect' | 'announce' | 'backstop'> {
  readonly identity: Identity;
  asn(): number;
  /** This balancer's tunnel addresses. None while it does not forward. */
  sources(): readonly Address[];
}

/** What the connection and the rules depend on. */
function wiringOf(options: SwitchOptions): string {
  return JSON.stringify([options.tunnelPort, sourcesOf(options).map(({ text }) => text)]);
}

function withFields(log: Log, fields: Record<string, string>): Log {
  const at =
    (level: keyof Log): Log['info'] =>
    (message, more) =>
      log[level](message, { ...fields, ...more });
  return { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') };
}

export class Station {
  readonly keeper: Keeper;
  readonly #peer: BgpHostAnnouncer;
  readonly #running: Promise<void>;
  #routes: readonly Address[] = [];
  #pause = new AbortController();
  #rewired = false;
  #stopped = false;

  constructor(
    options: SwitchOptions,
    private readonly cluster: Cluster,
  ) {
    const log = withFields(cluster.log, { switch: options.name });
    this.#peer = new BgpHostAnnouncer(log);
    this.keeper = new Keeper(options, {
      ...cluster,
      log,
      now: () => performance.now(),
      connect: () =>
        connectOvs(this.keeper.options, cluster.identity, {
          lease: () => cluster.times().lease,
          onClose: () => this.wake(),
        }),
      backstop: () => {
        const own = sourcesOf(this.keeper.options);
        return cluster.sources().find(({ family }) => own.some((source) => source.family === family));
      },
      announce: (addresses) => {
        this.#routes = addresses;
        this.#publish();
      },
    });
    this.#publish();
    this.#running = this.#run();
  }

  get session(): BgpPeerStatus {
    return this.#peer.status();
  }

  /** A generation has been committed. */
  update(options: SwitchOptions): void {
    this.#rewired ||= wiringOf(options) !== wiringOf(this.keeper.options);
    this.keeper.options = options;
    this.keeper.withdrawUnassigned();
    this.#publish();
  }

  /** Starts the next round without a pause. */
  wake(): void {
    this.#pause.abort();
  }

  /** Withdraws every route at once. The rules stay, for the next leader to adopt. */
  async stop(): Promise<void> {
    this.#stopped = true;
    this.wake();
    // A switch that does not answer must not hold up the exit.
    const resigned = this.#running.then(() => this.keeper.resign());
    await Promise.all([this.#peer.stop(), Promise.race([resigned, setTimeout(1000, null, { ref: false })])]);
    this.keeper.disconnect();
  }

  async #run(): Promise<void> {
    while (!this.#stopped) {
      this.#pause = new AbortController();
      if (this.#rewired) this.keeper.disconnect();
      this.#rewired = false;
      await this.keeper.step();
      // A switch that hangs up on every connection must not be tried without rest.
      if (this.keeper.error !== undefined && !this.#stopped) this.#pause = new AbortController();
      const { signal } = this.#pause;
      await setTimeout(this.cluster.times().lease / ROUNDS_A_LEASE, null, { signal }).catch(() => {});
    }
  }

  #publish(): void {
    if (this.#stopped) return;
    const { address, bgp } = this.keeper.options;
    // The routes of a leader that has died must go with its lease.
    const holdTime = bgp.holdTime ?? this.cluster.times().lease;
    this.#peer.update(
      this.cluster.asn(),
      { ...bgp, address: bgp.address ?? address, holdTime },
      this.#routes,
    );
  }
}

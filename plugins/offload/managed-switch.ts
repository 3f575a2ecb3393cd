// One switch's reconciler, with its real clock, connection and BGP session.
import { setTimeout } from 'node:timers/promises';
import type { Address, Log } from 'maglev-lb';
import { BgpHostAnnouncer, type BgpPeerStatus } from '../bgp/index.ts';
import { type SwitchOptions, sourcesOf } from './options.ts';
import { connectOvs, type Identity } from './ovs/driver.ts';
import { type Surroundings, SwitchReconciler } from './reconciler.ts';

/** How often a switch is read within one lease. */
export const ROUNDS_A_LEASE = 5;

export interface ManagedSwitchHost extends Omit<Surroundings, 'now' | 'connect' | 'announce' | 'backstop'> {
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

export class ManagedSwitch {
  readonly reconciler: SwitchReconciler;
  readonly #peer: BgpHostAnnouncer;
  readonly #running: Promise<void>;
  #routes: readonly Address[] = [];
  #pause = new AbortController();
  #rewired = false;
  #stopped = false;

  constructor(
    options: SwitchOptions,
    private readonly host: ManagedSwitchHost,
  ) {
    const log = withFields(host.log, { switch: options.name });
    this.#peer = new BgpHostAnnouncer(log);
    this.reconciler = new SwitchReconciler(options, {
      ...host,
      log,
      now: () => performance.now(),
      connect: () =>
        connectOvs(this.reconciler.options, host.identity, {
          lease: () => host.times().lease,
          onClose: () => this.wake(),
        }),
      backstop: () => {
        const own = sourcesOf(this.reconciler.options);
        return host.sources().find(({ family }) => own.some((source) => source.family === family));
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
    this.#rewired ||= wiringOf(options) !== wiringOf(this.reconciler.options);
    this.reconciler.options = options;
    this.reconciler.withdrawUnassigned();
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
    const resigned = this.#running.then(() => this.reconciler.resign());
    await Promise.all([this.#peer.stop(), Promise.race([resigned, setTimeout(1000, null, { ref: false })])]);
    this.reconciler.disconnect();
  }

  async #run(): Promise<void> {
    while (!this.#stopped) {
      this.#pause = new AbortController();
      if (this.#rewired) this.reconciler.disconnect();
      this.#rewired = false;
      await this.reconciler.step();
      // A switch that hangs up on every connection must not be tried without rest.
      if (this.reconciler.error !== undefined && !this.#stopped) this.#pause = new AbortController();
      const { signal } = this.#pause;
      await setTimeout(this.host.times().lease / ROUNDS_A_LEASE, null, { signal }).catch(() => {});
    }
  }

  #publish(): void {
    if (this.#stopped) return;
    const { address, bgp } = this.reconciler.options;
    // The routes of a leader that has died must go with its lease.
    const holdTime = bgp.holdTime ?? this.host.times().lease;
    this.#peer.update(this.host.asn(), { ...bgp, address: bgp.address ?? address, holdTime }, this.#routes);
  }
}

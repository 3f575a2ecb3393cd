// Keeps a session with one router: connects, retries, and follows changes of its settings.
import { isDeepStrictEqual } from 'node:util';
import type { Address, Log, LogFields } from 'maglev-lb';
import { noRoutes, type Routes } from './announced.ts';
import type { Policy } from './attributes.ts';
import type { BfdSettings } from './bfd/session.ts';
import type { BfdThread } from './bfd/thread.ts';
import { type Clock, jitter, Timer } from './clock.ts';
import type { Connection, ConnectionEvents, ConnectionSettings } from './connection.ts';
import { Notification, Reason } from './notification.ts';
import type { OwnAddresses, Preference } from './own-addresses.ts';
import { PeerBfd } from './peer-bfd.ts';
import { type Offer, Session, type SessionHost, type SessionSettings } from './session.ts';
import type { BgpPeerStatus } from './status.ts';
import { noVipAddresses, type VipAddresses } from './vip-addresses.ts';

const FIRST_RETRY = 100;
const LONGEST_RETRY = 15_000;
const CONNECT_TIMEOUT = 5000;
/** A session that ends sooner than this counts as a failed attempt, so the delays go on growing. */
const STABLE_AFTER = 10_000;

export interface PeerSettings {
  /** A change to this or the next needs a new session. */
  readonly connection: ConnectionSettings;
  readonly session: Omit<SessionSettings, 'routerId'> & { readonly routerId: number | undefined };
  readonly policy: Policy;
  /** At most one of each family. */
  readonly nextHops: readonly Address[];
  readonly bfd: (BfdSettings & { readonly multihop: boolean }) | undefined;
}

/** Everything that a peer needs from outside. */
export interface Surroundings {
  readonly clock: Clock;
  readonly log: Log;
  readonly bfd: Pick<BfdThread, 'open' | 'stop'>;
  connect(settings: ConnectionSettings, events: ConnectionEvents): Connection;
  /** An address of the other family on the same interface. */
  siblingOf(local: Address, preference: Preference): Address | undefined;
  /** Tells when `siblingOf` may have another answer. Without it, addresses never change. */
  readonly addresses?: Pick<OwnAddresses, 'watch' | 'close'>;
  defaultRouterId(ownAddresses: readonly Address[]): number;
}

export class Peer {
  readonly #world: Surroundings;
  readonly #onEstablished: () => void;
  /** The connect timeout, or the delay before the next attempt. */
  readonly #timer: Timer;
  readonly #bfd: PeerBfd;
  #settings: PeerSettings;
  #routes = noRoutes;
  #vips = noVipAddresses;
  #connection: Connection | undefined;
  #session: Session | undefined;
  /** Our end of the latest connection, then its sibling if it has one. */
  #ownAddresses: readonly Address[] = [];
  #closing: Promise<unknown> = Promise.resolve();
  #retry = FIRST_RETRY;
  #establishedAt: number | undefined;
  #since = Date.now();
  #sessions = 0;
  #lastError: BgpPeerStatus['lastError'];
  /** The reasons that have been logged since the session was last up. */
  readonly #logged = new Set<string>();
  #refusedCapabilities = false;
  #stopped = false;

  /** Starts to connect. */
  constructor(settings: PeerSettings, world: Surroundings, onEstablished: () => void) {
    this.#settings = settings;
    this.#world = world;
    this.#onEstablished = onEstablished;
    this.#timer = new Timer(world.clock);
    this.#bfd = new PeerBfd(world.bfd, world.log, {
      pathFailed: (detail) => this.#session?.close(new Notification(Reason.bfdDown, { detail })),
      cannotRun: (why) => this.#report('BFD cannot run', `BFD cannot run: ${why}`),
    });
    this.#connect();
  }

  status(): BgpPeerStatus {
    const { connection, session, bfd } = this.#settings;
    return {
      address: connection.address.text,
      port: connection.port,
      asn: session.peerAsn,
      state: this.#session?.state ?? (this.#connection ? 'connect' : 'idle'),
      since: this.#since,
      lastError: this.#lastError,
      sessions: this.#sessions,
      bfd: bfd && this.#bfd.state,
      families: this.#session?.families ?? [],
      routes: this.#session?.routes ?? 0,
    };
  }

  /** Sends what has changed. The session is reset only for settings that it cannot change in flight. */
  update(settings: PeerSettings, routes: Routes, vips: VipAddresses): void {
    const old = this.#settings;
    this.#settings = settings;
    this.#routes = routes;
    this.#vips = vips;
    this.#followSibling();
    const offer = this.#offer();
    const keepsSession =
      isDeepStrictEqual([old.connection, old.session], [settings.connection, settings.session]) &&
      !this.#lacksFamily(offer);
    if (keepsSession) {
      this.#session?.announce(offer);
      if (settings !== old) this.#watchPath();
      return;
    }
    this.#session?.close(new Notification(Reason.configurationChange));
    this.#disconnect();
    this.#watchPath();
    this.#retry = FIRST_RETRY;
    this.#retryLater();
  }

  /** Ends for good. Resolves when the peer has been told. */
  async stop(reason: number): Promise<void> {
    this.#stopped = true;
    this.#session?.close(new Notification(reason));
    this.#disconnect();
    // BFD's AdminDown would overtake a Cease that waits behind withdrawals, and BIRD takes it for a failure.
    // A reload cannot wait, since another peer may need the same BFD path.
    if (reason === Reason.administrativeShutdown) await this.#closing;
    this.#bfd.close();
    await this.#closing;
  }

  #connect(): void {
    const { connection } = this.#settings;
    this.#connection = this.#world.connect(connection, {
      connected: (local) => this.#startSession(local),
      data: (chunk) => this.#session?.receive(chunk),
      drained: () => this.#session?.drained(),
      failed: (why) => (this.#session ? this.#session.end(why) : this.#down(why)),
    });
    this.#timer.set(CONNECT_TIMEOUT, () => {
      this.#down('the peer does not answer. Check its address, and password, multihop and ttlSecurity');
    });
  }

  #startSession(local: Address): void {
    this.#timer.clear();
    this.#findSibling(local);
    const host: SessionHost = {
      write: (bytes) => this.#connection?.write(bytes) ?? false,
      established: () => this.#up(),
      ended: (why) => this.#down(why),
    };
    const { session } = this.#settings;
    const routerId = session.routerId ?? this.#world.defaultRouterId(this.#ownAddresses);
    const settings = { ...session, routerId, withoutCapabilities: this.#refusedCapabilities };
    this.#session = new Session(settings, this.#offer(), host, this.#world.clock);
    this.#watchPath();
  }

  #findSibling(local: Address): void {
    const sibling = this.#world.siblingOf(local, {
      current: this.#ownAddresses.at(1),
      vips: this.#vips.texts,
    });
    this.#ownAddresses = sibling ? [local, sibling] : [local];
  }

  #followSibling(): void {
    if (!this.#session) return;
    const [local, from] = this.#ownAddresses;
    this.#findSibling(local);
    const to = this.#ownAddresses.at(1);
    const isInUse = this.#settings.nextHops.every((hop) => hop.family === local.family);
    if (isInUse && to?.text !== from?.text) {
      this.#world.log.info('our next hop has changed', this.#fields({ from: from?.text, to: to?.text }));
    }
  }

  /** An address that merely turns up is no reason for a new session, which costs the other family its routes. */
  #lacksFamily({ nextHops }: Offer): boolean {
    const needed = [...this.#vips.families, ...this.#settings.nextHops.map((hop) => hop.family)];
    return nextHops.some(
      ({ family }) => needed.includes(family) && this.#session?.hasOffered(family) === false,
    );
  }

  #offer(): Offer {
    const candidates = [...this.#settings.nextHops, ...this.#ownAddresses];
    const nextHops = [4, 6].flatMap((family) => candidates.find((hop) => hop.family === family) ?? []);
    return { routes: this.#routes, policy: this.#settings.policy, nextHops, expected: this.#vips.families };
  }

  /** BFD runs between the two ends of the BGP connection, so it waits for the first one. */
  #watchPath(): void {
    const { bfd, connection } = this.#settings;
    const local = this.#ownAddresses.at(0);
    if (bfd && local) this.#bfd.watch({ local, remote: connection.address, multihop: bfd.multihop }, bfd);
    else this.#bfd.close();
  }

  #up(): void {
    this.#establishedAt = this.#world.clock.now();
    this.#since = Date.now();
    this.#sessions++;
    this.#logged.clear();
    this.#world.log.info('BGP session is up', this.#fields({ families: this.#session?.families }));
    this.#onEstablished();
  }

  #down(why: string): void {
    const establishedAt = this.#establishedAt;
    this.#refusedCapabilities = this.#session?.peerReason === Reason.unsupportedOptionalParameter;
    this.#disconnect();
    if (this.#stopped) {
      this.#world.log.info('BGP session closed', this.#fields({ reason: why }));
      return;
    }
    if (establishedAt !== undefined) {
      this.#since = Date.now();
      if (this.#world.clock.now() - establishedAt >= STABLE_AFTER) this.#retry = FIRST_RETRY;
    }
    this.#report(establishedAt === undefined ? 'BGP session cannot start' : 'BGP session is down', why);
    this.#retryLater();
  }

  #disconnect(): void {
    this.#timer.clear();
    if (this.#connection) this.#closing = this.#connection.close();
    this.#connection = this.#session = this.#establishedAt = undefined;
  }

  #retryLater(): void {
    this.#timer.set(this.#retry * jitter(this.#world.clock), () => this.#connect());
    this.#retry = Math.min(2 * this.#retry, LONGEST_RETRY);
  }

  /** Logs each reason once, even when a failing peer goes back and forth between two. */
  #report(event: string, reason: string): void {
    this.#lastError = { message: reason, time: Date.now() };
    if (this.#logged.has(reason)) return;
    if (this.#logged.size === 16) this.#logged.clear();
    this.#logged.add(reason);
    this.#world.log.warn(event, this.#fields({ reason }));
  }

  #fields(more: LogFields): LogFields {
    return { peer: this.#settings.connection.address.text, ...more };
  }
}

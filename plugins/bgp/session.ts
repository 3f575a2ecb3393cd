// One BGP session, from an open TCP connection to its end (RFC 4271 section 8). It touches no socket.
import type { Address } from 'maglev-lb';
import { Announced, type Routes } from './announced.ts';
import { type Audience, encodeAttributes, type Policy } from './attributes.ts';
import { type Clock, jitter, Timer } from './clock.ts';
import { encodeMessage, type Family, familyOf, type Message, MessageReader, MessageType } from './message.ts';
import { describeNotification, Notification, Reason } from './notification.ts';
import { type Agreement, decodeOpen, encodeOpen, negotiate, type Open } from './open.ts';
import { checkUpdate } from './received-update.ts';

/** How long a peer may take to send its OPEN. */
const OPEN_TIMEOUT = 30_000;

const FAMILIES: readonly Family[] = [4, 6];
const KEEPALIVE = encodeMessage(MessageType.keepalive);

export type SessionState = 'open-sent' | 'open-confirm' | 'established';

const unexpectedIn: Readonly<Record<SessionState, number>> = {
  'open-sent': Reason.unexpectedMessageInOpenSent,
  'open-confirm': Reason.unexpectedMessageInOpenConfirm,
  established: Reason.unexpectedMessageInEstablished,
};

export interface SessionSettings {
  readonly asn: number;
  readonly routerId: number;
  readonly holdSeconds: number;
  readonly peerAsn: number;
  /** For a peer that has refused them. The session then carries IPv4 alone (RFC 5492 section 3). */
  readonly withoutCapabilities?: boolean;
}

/** What the peer should have from us. */
export interface Offer {
  readonly routes: Routes;
  readonly policy: Policy;
  /** At most one of each family. The routes of a family with none are held back. */
  readonly nextHops: readonly Address[];
  /** Families for the OPEN to name even with no next hop, since a session cannot add one later. */
  readonly expected?: readonly Family[];
}

export interface SessionHost {
  /** Returns false if the connection has a backlog. Call `drained` when it is gone. */
  write(bytes: Buffer): boolean;
  established(): void;
  /** The session is over, and the connection should be closed. */
  ended(why: string): void;
}

export class Session {
  /** The reason in the peer's NOTIFICATION, if that ended the session. */
  peerReason: number | undefined;
  readonly #settings: SessionSettings;
  readonly #host: SessionHost;
  readonly #clock: Clock;
  readonly #open: Open;
  readonly #offered: readonly Family[];
  readonly #reader = new MessageReader();
  readonly #announced: Readonly<Record<Family, Announced>> = { 4: new Announced(), 6: new Announced() };
  readonly #hold: Timer;
  readonly #sendHold: Timer;
  readonly #keepalive: Timer;
  #offer: Offer;
  #state: SessionState = 'open-sent';
  #agreed: Agreement = { holdSeconds: 0, families: [], fourByteAsn: false };
  #backlog = false;
  #ended = false;

  /** Sends our OPEN. */
  constructor(settings: SessionSettings, offer: Offer, host: SessionHost, clock: Clock) {
    this.#settings = settings;
    this.#offer = offer;
    this.#host = host;
    this.#clock = clock;
    this.#hold = new Timer(clock);
    this.#sendHold = new Timer(clock);
    this.#keepalive = new Timer(clock);
    this.#offered = FAMILIES.filter((family) => this.#nextHop(family) || offer.expected?.includes(family));
    const withCapabilities = !settings.withoutCapabilities || !this.#nextHop(4);
    this.#open = {
      ...settings,
      families: withCapabilities ? this.#offered : [4],
      fourByteAsn: withCapabilities,
    };
    this.#write(encodeOpen(this.#open, { withCapabilities }));
    this.#expectMessageWithin(OPEN_TIMEOUT);
  }

  get state(): SessionState {
    return this.#state;
  }

  /** The families that both sides carry, and for which we have a next hop. */
  get families(): readonly Family[] {
    return this.#agreed.families.filter((family) => this.#nextHop(family));
  }

  /** How many routes the peer has from us. */
  get routes(): number {
    return this.#announced[4].count + this.#announced[6].count;
  }

  /** Whether our OPEN named the family. If not, its routes need a new session. */
  hasOffered(family: Family): boolean {
    return this.#offered.includes(family);
  }

  /** Sends what has changed, at once. */
  announce(offer: Offer): void {
    this.#offer = offer;
    this.#sendUpdates();
  }

  receive(chunk: Buffer): void {
    if (this.#ended) return;
    let heard = false;
    try {
      for (const message of this.#reader.read(chunk)) {
        this.#handle(message);
        if (this.#ended) return;
        heard = true;
      }
    } catch (error) {
      if (!(error instanceof Notification)) throw error;
      this.close(error);
      return;
    }
    if (!heard) return;
    this.#expectMessageWithin(1000 * this.#agreed.holdSeconds);
    // Once for the chunk, so that a burst of refresh requests costs one answer.
    this.#sendUpdates();
  }

  drained(): void {
    this.#backlog = false;
    this.#sendHold.clear();
    this.#sendUpdates();
  }

  /** Tells the peer why, and ends. */
  close(notification: Notification): void {
    if (this.#ended) return;
    this.#host.write(encodeMessage(MessageType.notification, notification.body));
    this.end(`we sent: ${notification.message}`);
  }

  /** Ends without a word to the peer. */
  end(why: string): void {
    if (this.#ended) return;
    this.#ended = true;
    for (const timer of [this.#hold, this.#sendHold, this.#keepalive]) timer.clear();
    this.#host.ended(why);
  }

  #handle({ type, body }: Message): void {
    const state = this.#state;
    if (type === MessageType.notification) {
      this.peerReason = body.readUInt16BE(0);
      this.end(`the peer sent: ${describeNotification(body)}`);
    } else if (state === 'open-sent' && type === MessageType.open) {
      this.#agreed = negotiate(this.#open, decodeOpen(body), this.#settings.peerAsn);
      this.#state = 'open-confirm';
      this.#sendKeepalive();
    } else if (state === 'open-confirm' && type === MessageType.keepalive) {
      this.#state = 'established';
      this.#host.established();
    } else if (state !== 'established' || type === MessageType.open) {
      throw new Notification(unexpectedIn[state], { data: [type] });
    } else if (type === MessageType.update) {
      checkUpdate(body, this.#audience());
    } else if (type === MessageType.routeRefresh) {
      const family = familyOf(body.readUInt16BE(0), body[3]);
      if (family) this.#announced[family].refresh();
    }
  }

  #nextHop(family: Family): Address | undefined {
    return this.#offer.nextHops.find((hop) => hop.family === family);
  }

  #audience(): Audience {
    const { asn, peerAsn } = this.#settings;
    return { asn, internal: asn === peerAsn, fourByteAsn: this.#agreed.fourByteAsn };
  }

  /** 0 waits for ever. */
  #expectMessageWithin(milliseconds: number): void {
    if (milliseconds === 0) this.#hold.clear();
    else this.#hold.set(milliseconds, () => this.close(new Notification(Reason.holdTimerExpired)));
  }

  #sendKeepalive(): void {
    if (!this.#backlog) this.#write(KEEPALIVE);
    const { holdSeconds } = this.#agreed;
    if (holdSeconds === 0) return;
    const interval = Math.max(1000, ((1000 * holdSeconds) / 3) * jitter(this.#clock));
    this.#keepalive.set(interval, () => this.#sendKeepalive());
  }

  /** Behind a backlog, changes wait and merge. So a peer that does not read costs bounded memory. */
  #sendUpdates(): void {
    if (this.#state !== 'established' || this.#ended || this.#backlog) return;
    const { routes, policy } = this.#offer;
    const audience = this.#audience();
    const messages = this.#agreed.families.flatMap((family) => {
      const [announced, hop] = [this.#announced[family], this.#nextHop(family)];
      return hop
        ? announced.update(routes, encodeAttributes(policy, audience, hop), hop)
        : announced.withdraw(family);
    });
    if (messages.length > 0) this.#write(Buffer.concat(messages));
  }

  #write(bytes: Buffer): void {
    this.#backlog = !this.#host.write(bytes);
    if (!this.#backlog) return;
    // A peer that talks but does not read would keep routes that we have withdrawn (RFC 9687).
    const limit = Math.max(OPEN_TIMEOUT, 2000 * this.#agreed.holdSeconds);
    this.#sendHold.set(limit, () => this.close(new Notification(Reason.sendHoldTimerExpired)));
  }
}

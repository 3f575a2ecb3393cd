// One BFD session in asynchronous mode, in the active role (RFC 5880 section 6.8). It touches no socket.
import { type Clock, jitter, Timer } from '../clock.ts';
import { type BfdPacket, type BfdState, Diagnostic } from './packet.ts';

/** A session that is not up sends no faster than this. */
const SLOW_INTERVAL = 1000;
/** Node cannot wait longer. */
const LONGEST_TIMER = 2 ** 31 - 1;

export interface BfdSettings {
  /** Milliseconds between packets, both ways. */
  readonly interval: number;
  /** How many of our packets the peer may miss. */
  readonly multiplier: number;
}

export interface BfdChange {
  readonly state: BfdState;
  /** Why a session that was up has failed. An administrator's shutdown is no failure (RFC 5882). */
  readonly failure: string | undefined;
}

export interface BfdHost {
  send(packet: BfdPacket): void;
  changed(change: BfdChange): void;
}

interface Intervals {
  readonly tx: number;
  readonly rx: number;
}

type Remote = Omit<BfdPacket, 'diagnostic' | 'poll' | 'yourDiscriminator'>;

const unknownRemote: Remote = {
  state: 'down',
  final: false,
  demand: false,
  multiplier: 0,
  myDiscriminator: 0,
  desiredMinTx: 0,
  requiredMinRx: 0.001,
};

export class BfdSession {
  readonly discriminator: number;
  readonly #host: BfdHost;
  readonly #clock: Clock;
  readonly #transmit: Timer;
  readonly #detect: Timer;
  #settings: BfdSettings;
  #state: BfdState = 'down';
  #diagnostic: number = Diagnostic.none;
  #remote = unknownRemote;
  /** What our packets say. */
  #advertised: Intervals;
  /** What our timers use. Until the peer confirms a change, each is the safer of old and new. */
  #active: Intervals;
  #polling = false;
  #lastSent = 0;
  #lastHeard = 0;
  /** The share of the interval that passes before the next packet. */
  #share = 1;

  /** Sends the first packet. */
  constructor(settings: BfdSettings, discriminator: number, host: BfdHost, clock: Clock) {
    this.discriminator = discriminator;
    this.#settings = settings;
    this.#host = host;
    this.#clock = clock;
    this.#transmit = new Timer(clock);
    this.#detect = new Timer(clock);
    this.#advertised = this.#active = this.#wanted();
    this.#sendAndSchedule();
  }

  get state(): BfdState {
    return this.#state;
  }

  /** Changes the timers without taking the session down. */
  configure(settings: BfdSettings): void {
    this.#settings = settings;
    this.#negotiate();
    if (this.#remote !== unknownRemote) this.#watch();
    this.#schedule();
  }

  /** Takes a packet that was decoded and matched to this session. */
  receive(packet: BfdPacket): void {
    this.#remote = packet;
    this.#lastHeard = this.#clock.now();
    if (packet.final && this.#polling) {
      this.#polling = false;
      this.#active = this.#advertised;
    }
    this.#negotiate();
    this.#watch();
    if (this.#state !== 'admin-down') {
      this.#follow(packet.state);
      if (packet.poll) this.#send(true);
    }
    this.#schedule();
  }

  /**
   * Tells the peer that we leave on purpose, and goes on saying so until `stop`. Returns how long to go on,
   * which is the peer's detection time (section 6.8.16).
   */
  shutDown(): number {
    this.#enter('admin-down', Diagnostic.adminDown);
    return Math.min(this.#settings.multiplier * this.#interval(), LONGEST_TIMER);
  }

  stop(): void {
    this.#transmit.clear();
    this.#detect.clear();
  }

  #follow(remote: BfdState): void {
    if (remote === 'admin-down') {
      if (this.#state !== 'down') this.#enter('down', Diagnostic.neighborDown);
    } else if (this.#state === 'down') {
      if (remote === 'down') this.#enter('init', this.#diagnostic);
      else if (remote === 'init') this.#enter('up', Diagnostic.none);
    } else if (this.#state === 'init') {
      if (remote !== 'down') this.#enter('up', Diagnostic.none);
    } else if (remote === 'down') {
      this.#enter('down', Diagnostic.neighborDown, 'the peer declared the path down');
    }
  }

  /** Counts from the last packet, so that a longer interval takes effect at once. */
  #watch(): void {
    const { multiplier, desiredMinTx } = this.#remote;
    const detectionTime = multiplier * Math.max(this.#active.rx, desiredMinTx);
    const wait = Math.max(0, this.#lastHeard + detectionTime - this.#clock.now());
    this.#detect.set(Math.min(wait, LONGEST_TIMER), () => this.#expire(detectionTime));
  }

  #expire(detectionTime: number): void {
    this.#remote = unknownRemote;
    if (this.#state === 'down' || this.#state === 'admin-down') {
      this.#schedule();
      return;
    }
    const failure = this.#state === 'up' ? `no packet for ${Math.round(detectionTime)} ms` : undefined;
    this.#enter('down', Diagnostic.detectionTimeExpired, failure);
  }

  #enter(state: BfdState, diagnostic: number, failure?: string): void {
    this.#state = state;
    this.#diagnostic = diagnostic;
    // Coming up only shortens our interval, which need not wait for the end of an earlier poll.
    if (state === 'up') this.#polling = false;
    this.#negotiate();
    this.#sendAndSchedule();
    this.#host.changed({ state, failure });
  }

  #wanted(): Intervals {
    const { interval } = this.#settings;
    return { tx: this.#state === 'up' ? interval : Math.max(interval, SLOW_INTERVAL), rx: interval };
  }

  /**
   * Section 6.8.3: new intervals go through a poll sequence. While the session is up, the next one waits for
   * a packet without Final, as an answer to the last may still be on its way.
   */
  #negotiate(): void {
    const wanted = this.#wanted();
    if (wanted.tx === this.#advertised.tx && wanted.rx === this.#advertised.rx) return;
    if (this.#state !== 'up') {
      this.#advertised = this.#active = wanted;
      this.#polling = true;
    } else if (!this.#polling && !this.#remote.final) {
      this.#advertised = wanted;
      this.#active = { tx: Math.min(this.#active.tx, wanted.tx), rx: Math.max(this.#active.rx, wanted.rx) };
      this.#polling = true;
    }
  }

  #interval(): number {
    return Math.max(this.#active.tx, this.#remote.requiredMinRx);
  }

  #sendAndSchedule(): void {
    this.#send(false);
    this.#lastSent = this.#clock.now();
    // With a multiplier of 1, a packet that is only just on time would be late (section 6.8.7).
    this.#share = Math.min(jitter(this.#clock), this.#settings.multiplier === 1 ? 0.9 : 1);
    this.#schedule();
  }

  /** Counts from the last packet, so that a shorter interval takes effect at once. */
  #schedule(): void {
    const remote = this.#remote;
    const onDemand = remote.demand && remote.state === 'up' && this.#state === 'up' && !this.#polling;
    if (remote.requiredMinRx === 0 || onDemand) {
      this.#transmit.clear();
      return;
    }
    const due = this.#lastSent + this.#share * this.#interval();
    const wait = due - this.#clock.now();
    // Sent here and now, since a flood of packets would otherwise put the timer off for ever.
    if (wait <= 0) this.#sendAndSchedule();
    else this.#transmit.set(wait, () => this.#sendAndSchedule());
  }

  #send(final: boolean): void {
    this.#host.send({
      diagnostic: this.#diagnostic,
      state: this.#state,
      poll: this.#polling && !final,
      final,
      demand: false,
      multiplier: this.#settings.multiplier,
      myDiscriminator: this.discriminator,
      yourDiscriminator: this.#remote.myDiscriminator,
      desiredMinTx: this.#advertised.tx,
      requiredMinRx: this.#advertised.rx,
    });
  }
}

import { isDeepStrictEqual } from 'node:util';
import type { Log } from 'maglev-lb';
import type { BfdState } from './bfd/packet.ts';
import type { BfdChange, BfdSettings } from './bfd/session.ts';
import type { BfdThread } from './bfd/thread.ts';
import type { BfdLink, BfdPath } from './bfd/transport.ts';

export interface PeerBfdEvents {
  /** A path that worked has stopped working. */
  pathFailed(why: string): void;
  cannotRun(why: string): void;
}

/** Keeps one peer's BFD session in step with its settings. It outlives BGP sessions. */
export class PeerBfd {
  readonly #thread: Pick<BfdThread, 'open'>;
  readonly #log: Log;
  readonly #events: PeerBfdEvents;
  #link: BfdLink | undefined;
  #path: BfdPath | undefined;
  #state: BfdState = 'down';

  constructor(thread: Pick<BfdThread, 'open'>, log: Log, events: PeerBfdEvents) {
    this.#thread = thread;
    this.#log = log;
    this.#events = events;
  }

  get state(): BfdState {
    return this.#state;
  }

  watch(path: BfdPath, settings: BfdSettings): void {
    if (this.#link && isDeepStrictEqual(path, this.#path)) {
      this.#link.configure(settings);
      return;
    }
    this.close();
    this.#path = path;
    this.#link = this.#thread.open(path, settings, {
      changed: (change) => this.#follow(change),
      broken: (why) => {
        this.close();
        this.#events.cannotRun(why);
      },
    });
  }

  close(): void {
    this.#link?.close();
    this.#link = undefined;
    this.#state = 'down';
  }

  #follow({ state, failure }: BfdChange): void {
    const fields = { peer: this.#path?.remote.text };
    if (state === 'up') this.#log.info('BFD is up', fields);
    else if (failure) this.#log.warn('BFD is down', { ...fields, reason: failure });
    else if (this.#state === 'up') this.#log.info('the peer has shut BFD down', fields);
    this.#state = state;
    if (failure) this.#events.pathFailed(failure);
  }
}

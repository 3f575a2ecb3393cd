import { isDeepStrictEqual } from 'node:util';
import type { Log } from '../../core/index.ts';
import type { BfdState } from './bfd/packet.ts';
import type { BfdChange, BfdSettings } from './bfd/session.ts';
import type { BfdLink, BfdPath, BfdTransport } from './bfd/transport.ts';

export interface PeerBfdEvents {
  /** A path that worked has stopped working. */
  pathFailed(why: string): void;
  cannotStart(why: string): void;
}

/** Keeps one peer's BFD session in step with its settings. It outlives BGP sessions. */
export class PeerBfd {
  readonly #transport: Pick<BfdTransport, 'open'>;
  readonly #log: Log;
  readonly #events: PeerBfdEvents;
  #link: BfdLink | undefined;
  #path: BfdPath | undefined;

  constructor(transport: Pick<BfdTransport, 'open'>, log: Log, events: PeerBfdEvents) {
    this.#transport = transport;
    this.#log = log;
    this.#events = events;
  }

  get state(): BfdState {
    return this.#link?.session.state ?? 'down';
  }

  watch(path: BfdPath, settings: BfdSettings): void {
    if (this.#link && isDeepStrictEqual(path, this.#path)) {
      this.#link.session.configure(settings);
      return;
    }
    this.close();
    this.#path = path;
    let wasUp = false;
    const changed = ({ state, failure }: BfdChange): void => {
      const fields = { peer: path.remote.text };
      if (state === 'up') this.#log.info('BFD is up', fields);
      else if (failure) this.#log.warn('BFD is down', { ...fields, reason: failure });
      else if (wasUp) this.#log.info('BFD was shut down', fields);
      wasUp = state === 'up';
      if (failure) this.#events.pathFailed(failure);
    };
    try {
      this.#link = this.#transport.open(path, settings, changed);
    } catch (error) {
      this.#events.cannotStart((error as Error).message);
    }
  }

  close(): void {
    this.#link?.close();
    this.#link = undefined;
  }
}

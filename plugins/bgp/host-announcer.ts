import { type Address, type Log, parsePrefix } from 'maglev-lb';
import { type Options, peerSettings } from './options.ts';
import { Speaker } from './speaker.ts';
import type { BgpPeerStatus } from './status.ts';
import { realSurroundings } from './surroundings.ts';

/** Announces host routes to one router, whether or not the bgp plugin is on. */
export class BgpHostAnnouncer {
  readonly #speaker: Speaker;

  constructor(log: Log) {
    this.#speaker = new Speaker(realSurroundings(log));
  }

  /** The first call connects. `asn` is ours. */
  update(asn: number, peer: Options['peers'][number], hosts: readonly Address[]): void {
    const routes = hosts.map(({ text }) => parsePrefix(text));
    const settings = peerSettings({ asn, peers: [peer], aggregates: [], ownPrefixes: [] });
    const vips = {
      families: [...new Set(hosts.map(({ family }) => family))],
      texts: new Set(hosts.map(({ text }) => text)),
    };
    this.#speaker.update(settings, new Map(routes.map((route) => [route.text, route])), vips);
  }

  status(): BgpPeerStatus {
    return this.#speaker.peers()[0];
  }

  stop(): Promise<void> {
    return this.#speaker.stop();
  }
}

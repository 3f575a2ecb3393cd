// All the peers, and the routes that they are offered.
import { noRoutes, type Routes } from './announced.ts';
import type { Family } from './message.ts';
import { Reason } from './notification.ts';
import { Peer, type PeerSettings, type Surroundings } from './peer.ts';
import type { BgpPeerStatus, BgpStatus } from './status.ts';
import { noVipAddresses } from './vip-addresses.ts';

export class Speaker implements BgpStatus {
  readonly #world: Surroundings;
  #peers = new Map<string, Peer>();
  #routes = noRoutes;
  /** Families with routes that no peer takes. Each has been warned about. */
  #stranded: readonly Family[] = [];

  constructor(world: Surroundings) {
    this.#world = world;
  }

  peers(): BgpPeerStatus[] {
    return [...this.#peers.values()].map((peer) => peer.status());
  }

  routes(): string[] {
    return [...this.#routes.keys()];
  }

  /** Adds, changes and removes peers, and sends each what has changed for it. */
  update(settings: readonly PeerSettings[], routes: Routes, vips = noVipAddresses): void {
    this.#world.addresses?.watch(() => this.update(settings, routes, vips));
    const wanted = new Map(
      settings.map((one) => [`${one.connection.address.text} ${one.connection.port}`, one]),
    );
    const old = this.#peers;
    for (const [key, peer] of old) if (!wanted.has(key)) void peer.stop(Reason.peerDeconfigured);
    this.#logChange(routes);
    this.#routes = routes;
    this.#peers = new Map();
    for (const [key, one] of wanted) {
      const peer = old.get(key) ?? new Peer(one, this.#world, () => this.#warnOfStrandedRoutes());
      this.#peers.set(key, peer);
      peer.update(one, routes, vips);
    }
    this.#warnOfStrandedRoutes();
  }

  async stop(): Promise<void> {
    this.#world.addresses?.close();
    const closing = [...this.#peers.values()].map((peer) => peer.stop(Reason.administrativeShutdown));
    await Promise.all(closing);
    await this.#world.bfd.stop();
  }

  #logChange(routes: Routes): void {
    if (routes === this.#routes) return;
    const log = (message: string, from: Routes, except: Routes): void => {
      const changed = [...from.keys()].filter((route) => !except.has(route));
      if (changed.length > 0)
        this.#world.log.info(message, { count: changed.length, first: changed.slice(0, 5) });
    };
    log('announcing routes', routes, this.#routes);
    log('withdrawing routes', this.#routes, routes);
  }

  #warnOfStrandedRoutes(): void {
    const peers = this.peers();
    if (peers.length === 0 || peers.some((peer) => peer.state !== 'established')) return;
    const stranded = ([4, 6] as const)
      .filter((family) => !peers.some((peer) => peer.families.includes(family)))
      .filter((family) => [...this.#routes.values()].some((route) => route.address.family === family));
    for (const family of stranded.filter((one) => !this.#stranded.includes(one))) {
      this.#world.log.warn(
        `no BGP session carries our IPv${family} routes. Give the interface an IPv${family} address or set an IPv${family} nextHop, and enable the family on the router`,
      );
    }
    this.#stranded = stranded;
  }
}

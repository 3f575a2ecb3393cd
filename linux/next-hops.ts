import { isDeepStrictEqual } from 'node:util';
import { type Address, type Prefix, prefixOf } from '../core/address.ts';
import { messageOf } from '../core/errors.ts';
import type { Log } from '../core/log.ts';
import {
  findInterface,
  type Link,
  linkName,
  RTM_DELADDR,
  RTM_DELLINK,
  RTM_NEWADDR,
  RTM_NEWLINK,
  readInterface,
} from './interfaces.ts';
import { type Neighbour, Neighbours } from './neighbours.ts';
import { type Message, NLM_F_REPLACE, Subscription } from './netlink.ts';
import { type HopGroup, RouteTable } from './route-table.ts';
import { RTM_DELROUTE, RTM_NEWROUTE, RTN_UNICAST, readRoute } from './routes.ts';
import { type Steps, Task } from './slices.ts';

/** RTNLGRP_LINK, IPV4_IFADDR and IPV6_IFADDR. */
const LINK_GROUPS = [1, 5, 9];
/** RTNLGRP_IPV4_ROUTE, IPV6_ROUTE and NEXTHOP. */
const ROUTE_GROUPS = [7, 11, 32];
const COALESCE_MS = 10;
/** A table that never stops changing is read at most this share of the time. */
const REREAD_SHARE = 1 / 4;

export interface NextHopRoute {
  readonly prefix: Prefix;
  /** Undefined for an on-link prefix, and for a gateway that has never answered. */
  readonly mac: Uint8Array | undefined;
}

/**
 * The MAC to send to for each destination, by the kernel's routes and neighbours on one interface.
 * Await `settled` before the first question. It does not keep the process alive.
 */
export class NextHops {
  readonly #changeListeners: (() => void)[] = [];
  readonly #linkListeners: ((link: Link) => void)[] = [];
  readonly #waiters = new Set<() => void>();
  readonly #subscriptions: Subscription[];
  readonly #task: Task;
  #link: Link;
  #neighbours: Neighbours;
  #table = new RouteTable();
  #wanted: readonly Address[] = [];
  /** What the wanted destinations still wait for. Undefined until that has been worked out. */
  #missing: { unrouted: boolean; groups: Set<HopGroup>; hosts: Address[] } | undefined;
  #linkIsStale = true;
  #routesAreStale = true;
  #hasChanged = false;
  #publisher: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(
    interfaceName: string,
    private readonly log: Log,
  ) {
    this.#link = readInterface(interfaceName);
    this.#neighbours = this.#followNeighbours();
    this.#task = new Task(
      () => this.#work(),
      (error) => {
        this.#routesAreStale = true;
        log.warn(`Cannot read the routes of ${interfaceName}: ${messageOf(error)}`);
      },
    );
    // Apart, so that a flood of routes cannot hold up word of the link.
    this.#subscriptions = [
      new Subscription(
        LINK_GROUPS,
        (message) => this.#onLinkEvent(message),
        () => this.#invalidateLink(),
      ),
      new Subscription(
        ROUTE_GROUPS,
        (message) => this.#onRouteEvent(message),
        () => this.#invalidateRoutes(),
      ),
    ];
    this.#publishSoon();
    this.#task.request();
  }

  /** Replaces the destinations whose next hops are resolved and kept fresh. */
  want(destinations: readonly Address[]): void {
    this.#wanted = destinations.slice();
    this.#missing = undefined;
    this.#task.request();
  }

  /** Resolves when every wanted destination has a MAC, or when the time is up. */
  settled(timeoutMs: number): Promise<void> {
    if (this.#closed || (this.#isSettled() && !this.#hasChanged)) return Promise.resolve();
    return new Promise((resolve) => {
      const finish = (): void => {
        clearTimeout(timer);
        this.#waiters.delete(finish);
        resolve();
      };
      const timer = setTimeout(finish, timeoutMs);
      this.#waiters.add(finish);
    });
  }

  /** The MAC of the destination's gateway, or its own if it is on the link. Do not write to it. */
  macFor(destination: Address): Uint8Array | undefined {
    const group = this.#table.groupFor(destination);
    return group?.isOnLink ? this.#neighbours.get(destination)?.mac : group?.macFor(destination);
  }

  /** The destination's own MAC, if its route has no gateway. */
  onLinkMac(destination: Address): Uint8Array | undefined {
    return this.#table.groupFor(destination)?.isOnLink ? this.#neighbours.get(destination)?.mac : undefined;
  }

  /** Every route, and each known neighbour as a host route. No prefix comes twice, and the longest wins. */
  routes(): NextHopRoute[] {
    const routes: NextHopRoute[] = [];
    for (const { prefix, group } of this.#table.paths()) {
      const isKnownHost = prefix.length === 8 * prefix.address.bytes.length && this.onLinkMac(prefix.address);
      if (!isKnownHost) routes.push({ prefix, mac: group.macFor(prefix.address) });
    }
    for (const { address } of this.#neighbours.all()) {
      const mac = this.onLinkMac(address);
      if (mac) routes.push({ prefix: prefixOf(address, 8 * address.bytes.length), mac });
    }
    return routes;
  }

  /** Calls back soon after `macFor`, `onLinkMac` or `routes` has a new answer. */
  onChange(listener: () => void): void {
    this.#changeListeners.push(listener);
  }

  /** Calls back when what `readInterface` gives has changed. A deleted interface counts as down. */
  onLink(listener: (link: Link) => void): void {
    this.#linkListeners.push(listener);
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#publisher);
    for (const part of [this.#task, this.#neighbours, ...this.#subscriptions]) part.close();
    for (const finish of this.#waiters) finish();
  }

  readonly #findNeighbour = (address: Address): Neighbour | undefined => this.#neighbours.get(address);

  #followNeighbours(): Neighbours {
    return new Neighbours(this.#link.index, this.log, (neighbour, hasNewMac) => {
      if (neighbour) {
        const movesRoutes = this.#table.update(this.#findNeighbour, neighbour.address);
        if (movesRoutes || (hasNewMac && this.#table.groupFor(neighbour.address)?.isOnLink))
          this.#hasChanged = true;
      }
      this.#publishSoon();
    });
  }

  #onLinkEvent({ type, body }: Message): void {
    const isLink = type === RTM_NEWLINK || type === RTM_DELLINK;
    if (!isLink && type !== RTM_NEWADDR && type !== RTM_DELADDR) return;
    const isOurs =
      body.readUInt32LE(4) === this.#link.index || (isLink && linkName(body) === this.#link.name);
    // A route also goes with its source address, which may be on any interface.
    if (isOurs) this.#invalidateLink();
    else if (type === RTM_DELADDR) this.#invalidateRoutes();
  }

  #onRouteEvent(message: Message): void {
    if (this.#routesAreStale) return;
    const isRoute = message.type === RTM_NEWROUTE || message.type === RTM_DELROUTE;
    if (isRoute && !(message.flags & NLM_F_REPLACE)) {
      const route = readRoute(message);
      if (route?.type !== RTN_UNICAST) return;
      if (!route.nexthop && !route.hops.some(({ index }) => index === this.#link.index)) return;
    }
    this.#invalidateRoutes();
  }

  /** IPv4 routes go without an event of their own when a link or an address does. */
  #invalidateLink(): void {
    this.#linkIsStale = true;
    this.#publishSoon();
    this.#invalidateRoutes();
  }

  /** Reading all routes again is slower than applying each event, but cannot drift from the kernel. */
  #invalidateRoutes(): void {
    this.#routesAreStale = true;
    this.#task.request(Math.max(COALESCE_MS, this.#task.cost / REREAD_SHARE));
  }

  *#work(): Steps {
    if (this.#routesAreStale) yield* this.#readRoutes();
    const wanted = this.#wanted;
    const groups = new Set<HopGroup>();
    const hosts: Address[] = [];
    let unrouted = false;
    for (const destination of wanted) {
      const group = this.#table.groupFor(destination);
      if (!group) unrouted = true;
      else if (group.isOnLink) hosts.push(destination);
      else groups.add(group);
      yield;
    }
    this.#neighbours.keepFresh({ gateways: this.#table.gateways(), hosts });
    if (wanted === this.#wanted) this.#missing = { unrouted, groups, hosts: hosts.slice() };
    this.#publishSoon();
  }

  *#readRoutes(): Steps {
    this.#routesAreStale = false;
    // The kernel announces a change before it removes the routes that depend on it. This call waits for that.
    const index = findInterface(this.#link.name)?.index;
    const table = index === undefined ? new RouteTable() : yield* RouteTable.read(index);
    table.update(this.#findNeighbour);
    const isSame = (yield* table.isWithin(this.#table)) && (yield* this.#table.isWithin(table));
    this.#table = table;
    if (table.update(this.#findNeighbour) || !isSame) this.#hasChanged = true;
  }

  #readLink(): void {
    const before = this.#link;
    try {
      this.#link = findInterface(before.name) ?? { ...before, up: false, addresses: [] };
    } catch (error) {
      this.log.warn(`Cannot read ${before.name}: ${messageOf(error)}`);
      return;
    }
    this.#linkIsStale = false;
    if (this.#link.index !== before.index) {
      this.#neighbours.close();
      this.#neighbours = this.#followNeighbours();
      this.#table.update(this.#findNeighbour);
      this.#hasChanged = true;
      this.#invalidateRoutes();
    }
    if (!isDeepStrictEqual(before, this.#link))
      for (const listener of this.#linkListeners) listener(this.#link);
  }

  #isSettled(): boolean {
    if (!this.#missing || this.#missing.unrouted || !this.#neighbours.isLoaded) return false;
    const { groups, hosts } = this.#missing;
    while (hosts.length > 0 && this.#neighbours.get(hosts[hosts.length - 1])?.mac) hosts.pop();
    return hosts.length === 0 && [...groups].every((group) => group.isResolved);
  }

  #publishSoon(): void {
    if (!this.#closed) this.#publisher ??= setTimeout(() => this.#publish(), COALESCE_MS).unref();
  }

  #publish(): void {
    this.#publisher = undefined;
    if (this.#linkIsStale) this.#readLink();
    if (this.#hasChanged && !this.#closed) {
      this.#hasChanged = false;
      for (const listener of this.#changeListeners) listener();
    }
    if (this.#waiters.size > 0 && this.#isSettled()) for (const finish of this.#waiters) finish();
  }
}

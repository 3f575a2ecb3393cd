import { readFileSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { type Address, type Prefix, prefixContains, prefixOf } from '../address.ts';
import { messageOf } from '../errors.ts';
import type { Log } from '../log.ts';
import type { Egress, NextHopObstacle } from '../next-hop.ts';
import {
  findInterface,
  linkName,
  type NetworkInterface,
  RTM_DELADDR,
  RTM_DELLINK,
  RTM_NEWADDR,
  RTM_NEWLINK,
  readInterface,
} from './interfaces.ts';
import { type Neighbour, Neighbours } from './neighbours.ts';
import { type Message, NLM_F_REPLACE, Subscription } from './netlink.ts';
import { OffPortRoutes } from './off-port-routes.ts';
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

/** A router's advertisement or a sysctl can hold IPv6 below the interface's MTU. */
function readIpv6Mtu({ name }: NetworkInterface): number {
  try {
    return Number(readFileSync(`/proc/sys/net/ipv6/conf/${name}/mtu`, 'utf8'));
  } catch {
    return Infinity;
  }
}

/**
 * The MAC to send to for each destination, by the kernel's routes and neighbours on one interface.
 * Await `settled` before the first question. It does not keep the process alive.
 */
export class NextHops {
  readonly #changeListeners: (() => void)[] = [];
  readonly #reachListeners: (() => void)[] = [];
  readonly #linkListeners: ((link: NetworkInterface) => void)[] = [];
  readonly #waiters = new Map<() => void, boolean>();
  readonly #subscriptions: Subscription[];
  readonly #task: Task;
  #link: NetworkInterface;
  #neighbours: Neighbours;
  #table = new RouteTable();
  #wanted: readonly Address[] = [];
  /** What the wanted destinations still wait for. Undefined until that has been worked out. */
  #missing: { unrouted: boolean; groups: Set<HopGroup>; hosts: Address[] } | undefined;
  readonly #offPortRoutes: OffPortRoutes;
  #ipv6Mtu = Infinity;
  #linkIsStale = true;
  #routesAreStale = true;
  #hasChanged = false;
  #reachHasChanged = false;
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
    this.#offPortRoutes = new OffPortRoutes({
      port: () => this.#link,
      ownPathTo: (destination) => this.#table.pathTo(destination),
      onDone: (hasChanged) => {
        this.#reachHasChanged ||= hasChanged;
        this.#publishSoon();
      },
      onError: (error) => log.warn(`Cannot read this host's routes: ${messageOf(error)}`),
    });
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

  /** Resolves when every wanted destination has its route and, if asked, its MAC; or when the time is up. */
  settled(timeoutMs: number, needsMacs = true): Promise<void> {
    if (this.#closed || (this.#isSettled(needsMacs) && !this.#hasChanged)) return Promise.resolve();
    return new Promise((resolve) => {
      const finish = (): void => {
        clearTimeout(timer);
        this.#waiters.delete(finish);
        resolve();
      };
      const timer = setTimeout(finish, timeoutMs);
      this.#waiters.set(finish, needsMacs);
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

  /** What keeps packets from a wanted destination. A neighbour that has stopped answering does. */
  obstacleTo(destination: Address, way: Egress): NextHopObstacle | undefined {
    const { name } = this.#link;
    const offPort = this.#offPortRoutes.get(destination);
    if (offPort && (offPort.isLocal || way !== 'mac')) return { kind: 'route', reason: offPort.reason };
    if (way === 'mac') return undefined;
    const group = this.#table.groupFor(destination);
    if (!group) return { kind: 'route', reason: `no route to it leaves by ${name}` };
    const isSilent = (address: Address): boolean => {
      const neighbour = this.#neighbours.get(address);
      return !neighbour?.mac || neighbour.failed;
    };
    const silence = ({ family }: Address): string =>
      `does not answer ${family === 4 ? 'ARP' : 'neighbour discovery'}`;
    if (group.isOnLink)
      return isSilent(destination)
        ? { kind: 'backend', reason: `it ${silence(destination)} on ${name}` }
        : undefined;
    const [{ address: gateway }] = group.gateways;
    if (way === 'link')
      return {
        kind: 'route',
        reason: `it is behind the gateway ${gateway.text}, which only a tunnel can pass`,
      };
    if (!group.gateways.every(({ address }) => isSilent(address))) return undefined;
    return { kind: 'gateway', reason: `the gateway ${gateway.text} ${silence(gateway)}` };
  }

  /** The least of the interface's MTU and the route's. */
  mtuTo(destination: Address): number {
    const ofFamily = destination.family === 6 ? this.#ipv6Mtu : Infinity;
    return Math.min(this.#link.mtu, ofFamily, this.#table.pathTo(destination)?.mtu ?? Infinity);
  }

  /** Whether the hosts on the link would ask for these addresses, and get no answer from our kernel. */
  goesUnanswered(prefix: Prefix): boolean {
    const { address } = prefix;
    const path = this.#table.pathTo(address);
    if (!path?.group.isOnLink || !this.#link.addresses.some((own) => prefixContains(path.prefix, own)))
      return false;
    if (this.#link.addresses.some((own) => prefixContains(prefix, own))) return false;
    // Linux answers ARP for the addresses of every interface, and neighbour discovery for that one's alone.
    return address.family === 6 || !this.#offPortRoutes.hostAddresses.has(address.text);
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

  /** Calls back soon after `obstacleTo` or `goesUnanswered` may have a new answer, with every MAC as it was. */
  onReach(listener: () => void): void {
    this.#reachListeners.push(listener);
  }

  /** Calls back soon after `macFor`, `onLinkMac`, `mtuTo` or `routes` has a new answer. */
  onChange(listener: () => void): void {
    this.#changeListeners.push(listener);
  }

  /** Calls back when what `readInterface` gives has changed. A deleted interface counts as down. */
  onLink(listener: (link: NetworkInterface) => void): void {
    this.#linkListeners.push(listener);
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#publisher);
    for (const part of [this.#task, this.#offPortRoutes, this.#neighbours, ...this.#subscriptions])
      part.close();
    for (const finish of this.#waiters.keys()) finish();
  }

  readonly #findNeighbour = (address: Address): Neighbour | undefined => this.#neighbours.get(address);

  #followNeighbours(): Neighbours {
    return new Neighbours(this.#link.index, this.log, (neighbour, hasNewMac) => {
      if (neighbour) {
        const movesRoutes = this.#table.update(this.#findNeighbour, neighbour.address);
        if (movesRoutes || (hasNewMac && this.#table.groupFor(neighbour.address)?.isOnLink))
          this.#hasChanged = true;
        this.#reachHasChanged ||=
          this.#offPortRoutes.has(neighbour.address) || this.#table.hasGateway(neighbour.address);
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
    else this.#offPortRoutes.invalidate();
  }

  #onRouteEvent(message: Message): void {
    this.#offPortRoutes.invalidate();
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
    this.#offPortRoutes.want(wanted);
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
    this.#offPortRoutes.invalidate();
    const ipv6Mtu = readIpv6Mtu(this.#link);
    if (table.update(this.#findNeighbour) || !isSame || ipv6Mtu !== this.#ipv6Mtu) this.#hasChanged = true;
    this.#ipv6Mtu = ipv6Mtu;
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

  #isSettled(needsMacs: boolean): boolean {
    if (!this.#missing || !this.#offPortRoutes.isComplete) return false;
    if (!needsMacs) return true;
    if (this.#missing.unrouted || !this.#neighbours.isLoaded) return false;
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
    if (this.#reachHasChanged && !this.#closed) {
      this.#reachHasChanged = false;
      for (const listener of this.#reachListeners) listener();
    }
    for (const [finish, needsMacs] of this.#waiters) if (this.#isSettled(needsMacs)) finish();
  }
}

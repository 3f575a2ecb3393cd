// Where the kernel itself would send each destination. The port's own routes do not show a better route by
// another interface, and reading every route of the host would cost too much on one that holds a full table.
import { isDeepStrictEqual } from 'node:util';
import type { Address } from '../address.ts';
import { linkName, localAddresses, type NetworkInterface } from './interfaces.ts';
import { ignoring, request, uint32 } from './netlink.ts';
import type { Path } from './route-table.ts';
import { lookUpRoute, RTN_LOCAL, TABLE_MAIN } from './routes.ts';
import { type Steps, Task } from './slices.ts';

const RTM_GETLINK = 18;
/** While routes never stop changing, the look-ups take at most this share of the time. */
const BUSY_SHARE = 1 / 4;

/** Why packets for a destination must not leave by the port. */
interface OffPortRoute {
  readonly reason: string;
  /** The destination is this host, so that no choice of next hop helps. */
  readonly isLocal: boolean;
}

type Port = Pick<NetworkInterface, 'name' | 'index'>;

function interfaceName(index: number): string {
  const query = [uint32(0), uint32(index), uint32(0), uint32(0)];
  const body = ignoring(['ENODEV'], () => request(RTM_GETLINK, 0, ...query))?.[0].body;
  return body ? linkName(body) : 'another interface';
}

/** `own` is the best route there by the port. */
function findOffPortRoute(destination: Address, port: Port, own: Path | undefined): OffPortRoute | undefined {
  const route = lookUpRoute(destination);
  const isLoopback = destination.family === 4 ? destination.bytes[0] === 127 : destination.text === '::1';
  if (isLoopback || (route !== 'refused' && route?.type === RTN_LOCAL))
    return {
      reason: 'it is an address of this host, and the balancer sends only to other hosts',
      isLocal: true,
    };
  // A route in a table of its own is the operator's choice for this interface, whatever the main table says.
  if (!route || (own && own.table !== TABLE_MAIN)) return undefined;
  if (route === 'refused') return { reason: 'a route of this host refuses it', isLocal: false };
  const [hop] = route.hops;
  if (!hop || route.hops.some(({ index }) => index === port.index)) return undefined;
  // An equal route is a second way, such as the default route of a management link.
  if (own && own.prefix.length >= route.prefix.length) return undefined;
  const other = interfaceName(hop.index);
  return {
    reason: `its route (${route.prefix.text}) leaves by ${other}, and the port is ${port.name}`,
    isLocal: false,
  };
}

export interface OffPortRoutesHost {
  port(): Port;
  ownPathTo(destination: Address): Path | undefined;
  onDone(hasChanged: boolean): void;
  onError(error: unknown): void;
}

/** Keeps the off-port routes of some destinations, and this host's addresses, up to date. */
export class OffPortRoutes {
  hostAddresses: ReadonlySet<string> = new Set();
  #found = new Map<string, OffPortRoute | undefined>();
  #wanted: readonly Address[] = [];
  #lookedUp: readonly Address[] | undefined;
  #areStale = false;
  readonly #task: Task;

  constructor(private readonly host: OffPortRoutesHost) {
    this.#task = new Task(() => this.#work(), host.onError);
  }

  get isComplete(): boolean {
    return this.#lookedUp === this.#wanted;
  }

  has({ text }: Address): boolean {
    return this.#found.has(text);
  }

  get({ text }: Address): OffPortRoute | undefined {
    return this.#found.get(text);
  }

  want(destinations: readonly Address[]): void {
    if (destinations === this.#wanted) return;
    this.#wanted = destinations;
    this.#task.request();
  }

  /** Some route or address of the host has changed. */
  invalidate(): void {
    this.#areStale = true;
    this.#task.request(this.#task.cost / BUSY_SHARE);
  }

  close(): void {
    this.#task.close();
  }

  *#work(): Steps {
    const { host } = this;
    const [wanted, areStale] = [this.#wanted, this.#areStale];
    this.#areStale = false;
    const hostAddresses = new Set(Array.from(localAddresses(), ({ address }) => address.text));
    let hasChanged = !isDeepStrictEqual(hostAddresses, this.hostAddresses);
    const found = new Map<string, OffPortRoute | undefined>();
    for (const destination of wanted) {
      const known = this.get(destination);
      const isKnown = !areStale && this.has(destination);
      const offPort = isKnown
        ? known
        : findOffPortRoute(destination, host.port(), host.ownPathTo(destination));
      found.set(destination.text, offPort);
      hasChanged ||= offPort?.reason !== known?.reason;
      yield;
    }
    this.#found = found;
    this.#lookedUp = wanted;
    this.hostAddresses = hostAddresses;
    host.onDone(hasChanged);
  }
}

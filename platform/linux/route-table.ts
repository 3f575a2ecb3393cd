// The routes that leave by one interface, flattened into a single longest-prefix table.
import { type Address, type Prefix, parsePrefix } from '../address.ts';
import type { Neighbour } from './neighbours.ts';
import { PrefixMap } from './prefix-map.ts';
import { type Hop, type Route, routesVia, TABLE_MAIN } from './routes.ts';

type FindNeighbour = (address: Address) => Neighbour | undefined;

interface Gateway {
  readonly address: Address;
  readonly weight: number;
}

interface Choice {
  readonly seed: number;
  readonly weight: number;
  readonly mac: Uint8Array;
}

/** Link-local and multicast destinations, to which nothing is forwarded. */
const NEVER_ROUTED = PrefixMap.of(['fe80::/10', 'ff00::/8', '224.0.0.0/4'].map(parsePrefix));

function hash(bytes: Uint8Array, seed: number): number {
  let state = seed;
  for (const byte of bytes) {
    state = Math.imul(state ^ byte, 0x85ebca6b);
    state ^= state >>> 15;
  }
  return Math.imul(state, 0xc2b2ae35) >>> 0;
}

/** The ways out that some routes share. */
export class HopGroup {
  /** Equal for two groups that give the same answers. */
  answers = '';
  #choices: Choice[] = [];

  /** With no gateways, destinations are on the link. */
  constructor(readonly gateways: readonly Gateway[]) {
    if (this.isOnLink) this.answers = 'on link';
  }

  get isOnLink(): boolean {
    return this.gateways.length === 0;
  }

  get isResolved(): boolean {
    return this.#choices.length > 0;
  }

  /** Takes in the gateways' MACs, and returns whether an answer changed. */
  update(find: FindNeighbour): boolean {
    const known = this.gateways.flatMap(({ address, weight }) => {
      const { mac, failed } = find(address) ?? {};
      return mac ? [{ seed: hash(address.bytes, 1), weight, mac, failed }] : [];
    });
    const answering = known.filter(({ failed }) => !failed);
    this.#choices = answering.length > 0 ? answering : known;
    if (this.isOnLink) return false;
    const macs = new Set(this.#choices.map(({ mac }) => mac.join()));
    const before = this.answers;
    this.answers =
      macs.size > 1
        ? this.#choices.map(({ seed, weight, mac }) => `${seed} ${weight} ${mac}`).join(';')
        : [...macs].join();
    return this.answers !== before;
  }

  /** Weighted rendezvous hashing: when a gateway comes or goes, the others keep their destinations. */
  macFor(destination: Address): Uint8Array | undefined {
    if (this.#choices.length < 2) return this.#choices[0]?.mac;
    let best: Uint8Array | undefined;
    let bestScore = 0;
    for (const { seed, weight, mac } of this.#choices) {
      const score = -weight / Math.log((hash(destination.bytes, seed) + 0.5) / 2 ** 32);
      if (score > bestScore) [best, bestScore] = [mac, score];
    }
    return best;
  }
}

export interface Path {
  readonly prefix: Prefix;
  readonly group: HopGroup;
  readonly table: number;
  readonly mtu: number | undefined;
}

interface Candidate extends Path {
  readonly metric: number;
}

function isMain(route: Route): boolean {
  return route.table === TABLE_MAIN && !route.conditional;
}

function offer(map: PrefixMap<Candidate>, candidate: Candidate): void {
  const rival = map.get(candidate.prefix);
  if (rival && (rival.table - candidate.table || rival.metric - candidate.metric) <= 0) return;
  map.set(candidate.prefix, candidate);
}

export class RouteTable {
  readonly #paths = new PrefixMap<Candidate>();
  readonly #groups = new Map<string, HopGroup>();
  readonly #gateways = new Map<string, { address: Address; groups: HopGroup[] }>();

  /** Reads the kernel's routes in steps. */
  static *read(index: number): Generator<void, RouteTable> {
    const table = new RouteTable();
    const others = new PrefixMap<Candidate>();
    for (const route of routesVia(index)) {
      const { prefix, metric, mtu } = route;
      if (!NEVER_ROUTED.match(prefix.address.family, prefix.address.bytes, 0, prefix.length)) {
        const candidate = { prefix, metric, mtu, table: route.table, group: table.#groupOf(route.hops) };
        offer(isMain(route) ? table.#paths : others, candidate);
      }
      yield;
    }
    // The main table comes first, so another's route counts only where no main route covers it.
    const uncovered: Candidate[] = [];
    for (const candidate of others.values()) {
      const { address, length } = candidate.prefix;
      if (!table.#paths.match(address.family, address.bytes, 0, length)) uncovered.push(candidate);
      yield;
    }
    for (const candidate of uncovered) yield table.#paths.set(candidate.prefix, candidate);
    return table;
  }

  pathTo({ family, bytes }: Address): Path | undefined {
    return this.#paths.match(family, bytes);
  }

  groupFor(destination: Address): HopGroup | undefined {
    return this.pathTo(destination)?.group;
  }

  paths(): Iterable<Path> {
    return this.#paths.values();
  }

  hasGateway({ text }: Address): boolean {
    return this.#gateways.has(text);
  }

  gateways(): Address[] {
    return Array.from(this.#gateways.values(), ({ address }) => address);
  }

  /** Takes in the MAC of one gateway, or of all. Returns whether an answer changed. */
  update(find: FindNeighbour, gateway?: Address): boolean {
    const groups = gateway ? (this.#gateways.get(gateway.text)?.groups ?? []) : this.#groups.values();
    let changed = false;
    for (const group of groups) changed = group.update(find) || changed;
    return changed;
  }

  /** Whether each of this table's routes is in the other, with the same answers. */
  *isWithin(other: RouteTable): Generator<void, boolean> {
    for (const { prefix, group, mtu } of this.paths()) {
      const same = other.#paths.get(prefix);
      if (same?.group.answers !== group.answers || same.mtu !== mtu) return false;
      yield;
    }
    return true;
  }

  #groupOf(hops: readonly Hop[]): HopGroup {
    const gateways = hops.flatMap(({ gateway, weight }) => (gateway ? [{ address: gateway, weight }] : []));
    gateways.sort((a, b) => Buffer.compare(a.address.bytes, b.address.bytes));
    const key = gateways.map(({ address, weight }) => `${address.text} ${weight}`).join();
    const known = this.#groups.get(key);
    if (known) return known;
    const group = new HopGroup(gateways);
    this.#groups.set(key, group);
    for (const { address } of gateways) {
      const users = this.#gateways.get(address.text) ?? { address, groups: [] };
      users.groups.push(group);
      this.#gateways.set(address.text, users);
    }
    return group;
  }
}

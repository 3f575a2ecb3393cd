// Flattens nested pools into the backends that a VIP reaches.
import { isDeepStrictEqual } from 'node:util';
import { atOnce, type Steps } from '../../platform/steps.ts';
import type { Backend, Config, Member, Pool } from './model.ts';

type Pools = ReadonlyMap<string, Pool>;

/** What validation wants to know while pools are flattened. */
export interface Observer {
  /** Called before work on this many backends or pools. It may throw to stop. */
  spend(count: number): void;
  /** Two backends share an address or a name, but are not the same. The second is left out. */
  conflict(first: Backend, second: Backend): void;
}

const BACKENDS_A_STEP = 1024;
const unobserved: Observer = { spend: () => {}, conflict: () => {} };
const flattened = new WeakMap<Pools, Map<string, readonly Member[]>>();

/** Orders text by its UTF-8 bytes. `<` would put an emoji before U+FFFD. */
export function compareBytewise(a: string, b: string): number {
  const shorter = Math.min(a.length, b.length);
  for (let i = 0; i < shorter; i++) {
    if (a.charCodeAt(i) !== b.charCodeAt(i)) return (a.codePointAt(i) ?? 0) - (b.codePointAt(i) ?? 0);
  }
  return a.length - b.length;
}

/** The named pools and all the pools inside them. */
export function reachedPools(pools: Pools, names: Iterable<string>): Set<Pool> {
  const reached = new Set<Pool>();
  const add = (name: string): void => {
    const pool = pools.get(name);
    if (pool) reached.add(pool);
  };
  for (const name of names) add(name);
  for (const pool of reached) pool.pools.forEach(add);
  return reached;
}

/** The sorted union of sorted lists of names. */
function union(lists: readonly (readonly string[])[], observer: Observer): readonly string[] {
  if (lists.length === 1) return lists[0];
  for (const list of lists) observer.spend(list.length);
  return [...new Set(lists.flat())].sort(compareBytewise);
}

/** For each pool reached, itself and every pool on a way to it. Parents are visited before children. */
function* waysTo(
  pools: Pools,
  names: readonly string[],
  observer: Observer,
): Steps<Map<Pool, readonly string[]>> {
  const nodes = new Map<string, { pool: Pool; waiting: number; ways: (readonly string[])[] }>();
  for (const pool of reachedPools(pools, names)) {
    observer.spend(1 + pool.backends.length);
    nodes.set(pool.name, { pool, waiting: 0, ways: [[pool.name]] });
  }
  const childrenOf = (pool: Pool) => pool.pools.flatMap((name) => nodes.get(name) ?? []);
  for (const { pool } of nodes.values()) for (const child of childrenOf(pool)) child.waiting++;
  const ready = [...nodes.values()].filter((node) => node.waiting === 0);
  const result = new Map<Pool, readonly string[]>();
  for (const { pool, ways } of ready) {
    const way = union(ways, observer);
    result.set(pool, way);
    for (const child of childrenOf(pool)) {
      child.ways.push(way);
      if (--child.waiting === 0) ready.push(child);
    }
    yield;
  }
  return result;
}

function isSame(a: Backend, b: Backend): boolean {
  return (
    a.name === b.name &&
    a.address.text === b.address.text &&
    a.weight === b.weight &&
    isDeepStrictEqual(a.pluginKeys, b.pluginKeys)
  );
}

function* flatten(pools: Pools, names: readonly string[], observer: Observer): Steps<Member[]> {
  const byAddress = new Map<string, { backend: Backend; ways: (readonly string[])[] }>();
  const byName = new Map<string, Backend>();
  let steps = 0;
  for (const [pool, way] of yield* waysTo(pools, names, observer)) {
    for (const backend of pool.backends) {
      const found = byAddress.get(backend.address.text);
      const first = found?.backend ?? byName.get(backend.name);
      if (first === undefined) {
        byAddress.set(backend.address.text, { backend, ways: [way] });
        byName.set(backend.name, backend);
      } else if (found && isSame(first, backend)) {
        found.ways.push(way);
      } else {
        observer.conflict(first, backend);
      }
      if (++steps % BACKENDS_A_STEP === 0) yield;
    }
  }
  const members: Member[] = [];
  for (const { backend, ways } of byAddress.values()) {
    const { name, address, weight, pluginKeys } = backend;
    members.push({ name, address, weight, pluginKeys, pools: union(ways, observer) });
    if (++steps % BACKENDS_A_STEP === 0) yield;
  }
  return members.sort((a, b) => compareBytewise(a.name, b.name));
}

/**
 * The backends of the named pools and of the pools inside them: each address once, sorted bytewise by
 * name. The same pools, in any order, give the same array.
 */
export function membersOf(config: Pick<Config, 'pools'>, poolNames: readonly string[]): readonly Member[] {
  return atOnce(findMembers(config, poolNames, unobserved));
}

export function* findMembers(
  config: Pick<Config, 'pools'>,
  poolNames: readonly string[],
  observer: Observer,
): Steps<readonly Member[]> {
  const known = flattened.get(config.pools) ?? new Map<string, readonly Member[]>();
  flattened.set(config.pools, known);
  const names = [...new Set(poolNames)].sort();
  const key = JSON.stringify(names);
  const members = known.get(key) ?? (yield* flatten(config.pools, names, observer));
  known.set(key, members);
  return members;
}

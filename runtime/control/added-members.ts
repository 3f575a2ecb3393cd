// Holds the lists that `plan` taps assign to the rules of the config's own.
import { isDeepStrictEqual } from 'node:util';
import { compareBytewise, reachedPools } from '../../core/config/members.ts';
import type { Config, Member } from '../../core/config/model.ts';
import { show } from '../../platform/wording.ts';
import { backendShape } from '../config/shapes.ts';

type Members = readonly Member[];
/** What a plugin in plain JavaScript may give for a member. */
type Given = Partial<Record<keyof Member, unknown>>;

const MOST_WEIGHT = 65_535;

function isWeight(weight: unknown): weight is number {
  return Number.isInteger(weight) && (weight as number) >= 0 && (weight as number) <= MOST_WEIGHT;
}

function differsInWeightAlone(a: Member, b: Given | undefined): boolean {
  return (
    a.address === b?.address && a.name === b.name && a.pools === b.pools && a.pluginKeys === b.pluginKeys
  );
}

/** Whether `after` only leaves members out or gives them other valid weights, as most taps do. */
export function addsNothing(before: Members, after: Members): boolean {
  let at = 0;
  for (const member of after) {
    while (at < before.length && !differsInWeightAlone(before[at], member)) at++;
    if (at++ === before.length || !isWeight(member.weight)) return false;
  }
  return true;
}

export function byName(a: Member, b: Member): number {
  return compareBytewise(a.name, b.name);
}

/** Reads the lists of one tap. */
export class MemberReader {
  private readonly ways = new Map<string, readonly string[]>();
  private readonly defaults: Member['pluginKeys'];

  constructor(
    private readonly config: Config,
    private readonly warn: (message: string) => void,
  ) {
    const keys = config.plugins.flatMap(({ definition }) => definition.keys ?? []);
    this.defaults = Object.fromEntries(
      keys
        .filter(({ scope }) => scope === 'backend')
        .map(({ name, schema }) => [name, schema.safeParse(undefined).data]),
    );
  }

  /** Each valid address once, sorted by name. `pools` are those of the list's VIP. */
  async read(
    before: Members,
    given: Members,
    pools: readonly string[],
    pace: () => unknown,
  ): Promise<Members> {
    const known = new Map(before.map((member) => [member.address.text, member]));
    const byAddress = new Map<string, Member>();
    const names = new Set<string>();
    // Where two clash, the one that was there before stays.
    const isOld = (one: Given | undefined): boolean => known.get((one as Member)?.address?.text) === one;
    for (const [i, one] of [...given.filter(isOld), ...given.filter((each) => !isOld(each))].entries()) {
      if (i % 256 === 255) await pace();
      const member = one && isOld(one) ? one : this.readOne(one ?? {}, known, pools);
      if (!member) continue;
      const { name, address } = member;
      if (byAddress.has(address.text)) this.warn(`${address.text} is listed twice, and counts once`);
      else if (names.has(name)) this.warn(`${address.text} is left out: another is named ${show(name)}`);
      else {
        byAddress.set(address.text, member);
        names.add(name);
      }
    }
    return [...byAddress.values()].sort(byName);
  }

  private readOne(
    given: Given,
    known: ReadonlyMap<string, Member>,
    pools: readonly string[],
  ): Member | undefined {
    const written = (given.address as Member['address'] | undefined)?.text ?? given.address;
    const address = backendShape.address.safeParse(written);
    if (!address.success) return void this.warn(`a backend is left out: ${address.error.issues[0].message}`);
    const { text } = address.data;
    const name = backendShape.name.safeParse(given.name);
    if (!name.success) return void this.warn(`${text} is left out: its name ${name.error.issues[0].message}`);
    const weight = this.readWeight(given.weight ?? 1, text, known.get(text));
    if (weight === undefined) return undefined;
    return {
      name: name.data ?? text,
      address: address.data,
      weight,
      pluginKeys: { ...this.defaults, ...(given.pluginKeys as object) },
      pools: this.wayTo(Array.isArray(given.pools) ? given.pools : [], pools),
    };
  }

  /** A backend that serves already is not lost to a bad weight, as its flows would move. */
  private readWeight(weight: unknown, address: string, old: Member | undefined): number | undefined {
    if (isWeight(weight)) return weight;
    const fault = `its weight of ${String(weight)} is not a whole number from 0 to ${MOST_WEIGHT}`;
    if (!old) return void this.warn(`${address} is left out: ${fault}`);
    const isPositive = typeof weight === 'number' && weight > 0;
    const used = isPositive ? Math.min(MOST_WEIGHT, Math.max(1, Math.floor(weight))) : old.weight;
    this.warn(`${address} gets the weight ${used}: ${fault}`);
    return used;
  }

  /** The pools whose checks it must pass: those named and all on the way to them, or else the VIP's. */
  private wayTo(named: readonly string[], outermost: readonly string[]): readonly string[] {
    const key = JSON.stringify([named, outermost]);
    let way = this.ways.get(key);
    if (!way) {
      const { pools } = this.config;
      const leadsThere = (name: string): boolean =>
        [...reachedPools(pools, [name])].some((pool) => named.includes(pool.name));
      const above = named.some((name) => pools.has(name))
        ? [...reachedPools(pools, outermost)].map(({ name }) => name).filter(leadsThere)
        : outermost;
      way = [...new Set([...named.map(String), ...above])].sort(compareBytewise);
      this.ways.set(key, way);
    }
    return way;
  }
}

export function sameMembers(a: Members, b: Members): boolean {
  const isSame = (one: Member, other: Member): boolean =>
    one.name === other.name &&
    one.address.text === other.address.text &&
    one.weight === other.weight &&
    isDeepStrictEqual([one.pools, one.pluginKeys], [other.pools, other.pluginKeys]);
  return a.length === b.length && a.every((member, i) => member === b[i] || isSame(member, b[i]));
}

// Finds VIPs and backends by name, address and state. Each word must fit the VIP, or one backend of it.
import {
  type Address,
  type Backend,
  type Plan,
  type PlannedPool,
  type PlannedVip,
  type Prefix,
  parsePrefix,
  prefixContains,
  type Vip,
} from 'maglev-lb';
import type { Judge } from './backend-standing.ts';
import { labelsOf } from './backend-words.ts';
import { BACKEND_STATES, HEALTHS, VIP_STATES, type VipStatus } from './status-schema.ts';

/** A set of words is a bit for each. */
export const MOST_WORDS = 16;
const STATES = [...VIP_STATES, ...BACKEND_STATES, ...HEALTHS];
const WITH_PORT = /^(?:([\d.]{7,})|\[(.+)\]):(\d+)$/;

interface Word {
  readonly text: string;
  /** Set if the word is an address or a prefix. It then finds addresses, and not text that looks alike. */
  readonly prefix?: Prefix;
  /** The word names a state. It then finds what is in that state, and not text that looks alike. */
  readonly isState: boolean;
}

/** What there is to search. */
export interface Scope {
  readonly plan: Plan;
  /** In groups that have the same backends. */
  readonly vipGroups: readonly (readonly PlannedVip[])[];
  readonly statuses: ReadonlyMap<PlannedVip, VipStatus>;
  /** The states that plugins can give a VIP. */
  readonly vipStates: readonly string[];
  readonly judge: Judge;
}

export interface Found {
  readonly vips: ReadonlySet<string>;
  /** By address, with the names of the VIPs under which it was found, in groups. */
  readonly backends: ReadonlyMap<string, readonly (readonly string[])[]>;
}

/** An address with a port, as logs write them, is two words. */
export function splitWords(search: string): string[] {
  const words = search.toLowerCase().split(/\s+/);
  return words.flatMap((word) => WITH_PORT.exec(word)?.slice(1) ?? word).filter(Boolean);
}

function readWord(text: string, states: readonly string[]): Word {
  try {
    return { text, prefix: parsePrefix(text), isState: false };
  } catch {
    return { text, isState: states.includes(text) };
  }
}

function holds(prefix: Prefix, address: Address): boolean {
  const isOne = prefix.length === 8 * prefix.address.bytes.length;
  return isOne ? prefix.address.text === address.text : prefixContains(prefix, address);
}

function endsAlike(a: Address, b: Address, bits: number): boolean {
  for (let at = 1; bits > 0; at++, bits -= 8) {
    if (((a.bytes.at(-at) ?? 0) ^ (b.bytes.at(-at) ?? 0)) & (2 ** Math.min(8, bits) - 1)) return false;
  }
  return true;
}

function hasAddressIn({ match }: Vip, wanted: Prefix): boolean {
  const overlaps = (own: Prefix): boolean => holds(own, wanted.address) || holds(wanted, own.address);
  if (match.kind === 'prefix') return overlaps(match.prefix);
  const isOne = wanted.length === 8 * wanted.address.bytes.length;
  return (
    match.group.prefixes.some(overlaps) && (!isOne || endsAlike(wanted.address, match.suffix, match.bits))
  );
}

function fitsVip(
  { text, prefix, isState }: Word,
  vip: Vip,
  { name, address, service, state }: VipStatus,
): boolean {
  if (name.toLowerCase() === text) return true;
  if (prefix) return hasAddressIn(vip, prefix);
  if (isState) return state === text;
  const isPort = /^\d+$/.test(text) && vip.ports.some(({ first, last }) => +text >= first && +text <= last);
  return isPort || `${name} ${address} ${service} ${state}`.toLowerCase().includes(text);
}

function fitsBackend(
  { text, prefix, isState }: Word,
  { name, address }: Backend,
  states: () => string[],
): boolean {
  const lower = name.toLowerCase();
  if (lower === text) return true;
  if (prefix) return holds(prefix, address);
  if (isState) return states().includes(text);
  return lower.includes(text) || address.text.includes(text);
}

async function findWords(
  words: readonly Word[],
  { plan, vipGroups, statuses, judge }: Scope,
): Promise<Found> {
  const all = 2 ** words.length - 1;
  const fitting = (fits: (word: Word) => boolean): number =>
    words.reduce((set, word, i) => (fits(word) ? set | (1 << i) : set), 0);
  const vips = new Set<string>();
  const backends = new Map<string, (readonly string[])[]>();

  async function searchGroup(owner: PlannedPool, group: readonly PlannedVip[]): Promise<void> {
    const own = group.map((vip) =>
      fitting((word) => fitsVip(word, vip.config, statuses.get(vip) as VipStatus)),
    );
    const namesBySet = new Map<number, string[]>();
    const completedBy = (set: number): string[] => {
      let names = namesBySet.get(set);
      if (!names) {
        names = group.flatMap(({ config }, i) => ((own[i] | set) === all ? config.name : []));
        namesBySet.set(set, names);
        for (const name of names) vips.add(name);
      }
      return names;
    };
    completedBy(0);
    for (const [i, backend] of owner.backends.entries()) {
      if (i % 1024 === 0) await plan.pace();
      const states = (): string[] => {
        const standing = judge(backend, owner, group[0]);
        return [standing.state, standing.health, ...labelsOf(standing)];
      };
      const set = fitting((word) => fitsBackend(word, backend, states));
      if (set === 0 || (set !== all && completedBy(set).length === 0)) continue;
      const groups = backends.get(backend.address.text) ?? [];
      backends.set(backend.address.text, groups);
      groups.push(completedBy(set));
    }
  }
  for (const group of vipGroups) await searchGroup(group[0], group);
  for (const pool of plan.pools.values()) await searchGroup(pool, []);
  return { vips, backends };
}

export async function find(search: string, scope: Scope): Promise<Found> {
  const words = splitWords(search).map((text) => readWord(text, [...STATES, ...scope.vipStates]));
  const found = await findWords(words, scope);
  if (found.vips.size + found.backends.size > 0 || !words.some(({ prefix }) => prefix)) return found;
  // An address that nothing has may be the start of a longer one.
  return findWords(
    words.map(({ text, isState }) => ({ text, isState })),
    scope,
  );
}

import { type Address, addressWords, type Build, type Config, type Prefix } from 'maglev-lb';
import { buildAddressTable, type TableEntry } from './address-table.ts';
import { type FamilyTables, groupTag, type MatchTables, prefixTag, suffixTag } from './layout.ts';
import { type Site, sitesOf } from './sites.ts';

/** A run of ports on a single address also gets an exact entry for each port, if it is this short. */
const EXACT_RUN = 4;
/** Exact entries only save time, so they stop when a family's table has this many entries. */
const MOST_EXACT = 2 ** 18;

/** The tables in plain memory. They depend on the config alone, so generations of one config share them. */
export async function buildMatchTables(build: Build): Promise<MatchTables> {
  const ids = new Map(build.vips.map(({ config, id }) => [config, id]));
  const entries = { 4: [] as TableEntry[], 6: [] as TableEntry[] };
  const lengths = { 4: new Set<number>(), 6: new Set<number>() };
  const lists: number[] = [];
  const groups = new Map(
    build.config.prefixGroups.map((group, number) => [group.name, { number, bits: new Set<number>() }]),
  );

  function add(address: Address, tag: number, value: number): void {
    entries[address.family].push({ address: addressWords(address), tag, value });
  }

  function addPrefix({ address, length }: Prefix, tag: number, value: number): void {
    add(address, tag, value);
    lengths[address.family].add(length);
  }

  function addSite({ match, runs }: Site): void {
    const start = lists.push(runs.length) - 1;
    for (const { first, last, vip } of runs) lists.push(first, last, ids.get(vip) as number);
    if (match.kind === 'suffix') {
      const group = groups.get(match.group.name) as { number: number; bits: Set<number> };
      group.bits.add(match.bits);
      add(match.suffix, suffixTag(group.number, match.bits), start);
      return;
    }
    const { address, length } = match.prefix;
    addPrefix(match.prefix, prefixTag(length), start);
    if (length < 8 * address.bytes.length) return;
    for (const { first, last, vip } of runs) {
      if (last - first >= EXACT_RUN || entries[address.family].length >= MOST_EXACT) continue;
      for (let service = first; service <= last; service++) add(address, service, ids.get(vip) as number);
    }
  }

  function addGroups({ prefixGroups }: Config): void {
    for (const { name, prefixes } of prefixGroups) {
      const { number, bits } = groups.get(name) as { number: number; bits: Set<number> };
      const start = lists.push(bits.size) - 1;
      lists.push(number, ...[...bits].sort((a, b) => b - a));
      for (const prefix of prefixes) addPrefix(prefix, groupTag(prefix.length), start);
    }
  }

  function tablesFor(family: 4 | 6): FamilyTables {
    return {
      table: buildAddressTable(family, entries[family], (length) => new Int32Array(length)),
      lengths: Int32Array.from(lengths[family]).sort().reverse(),
    };
  }

  for (const site of sitesOf(build.config.vips)) {
    addSite(site);
    await build.pace();
  }
  addGroups(build.config);
  return { ipv4: tablesFor(4), ipv6: tablesFor(6), lists: Int32Array.from(lists) };
}

/** A copy in the generation's shared memory. */
export function share({ ipv4, ipv6, lists }: MatchTables, build: Build): MatchTables {
  const copy = (array: Int32Array): Int32Array => {
    const shared = build.allocate(array.length);
    shared.set(array);
    return shared;
  };
  const copyFamily = ({ table, lengths }: FamilyTables): FamilyTables => ({
    table: copy(table),
    lengths: copy(lengths),
  });
  return { ipv4: copyFamily(ipv4), ipv6: copyFamily(ipv6), lists: copy(lists) };
}

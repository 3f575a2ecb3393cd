// Reads `prefixGroups` and `vips`.
import type { z } from 'zod';
import { limits } from '../../core/config/limits.ts';
import { findMembers } from '../../core/config/members.ts';
import type { KeyPath, PrefixGroup, Vip, VipMatch } from '../../core/config/model.ts';
import type { Address, Prefix } from '../../platform/address.ts';
import type { Steps } from '../../platform/steps.ts';
import { expected, show } from '../../platform/wording.ts';
import type { KeyUse, PluginKeys } from './plugin-keys.ts';
import { type PoolSection, readReferences } from './pools.ts';
import type { Reading } from './problems.ts';
import { type Fields, readFields, readNamed, readObject } from './read.ts';
import { prefixGroupShape, vipShape } from './shapes.ts';

interface GroupEntry {
  readonly group: PrefixGroup;
  readonly suffixBits: number | undefined;
  /** The longest prefix of each family. */
  readonly longest: ReadonlyMap<number, Prefix>;
}

/** A group that is at fault maps to undefined. */
export type Groups = ReadonlyMap<string, GroupEntry | undefined>;

export interface VipEntry {
  /** Undefined if it is at fault. */
  readonly vip: Vip | undefined;
  readonly pools: readonly string[];
  readonly uses: readonly KeyUse[];
}

/** The entries of a key that takes one value or a list. */
function countOf(value: unknown): number {
  return Array.isArray(value) ? value.length : 1;
}

export function* readPrefixGroups(value: unknown, report: Reading): Steps<Groups> {
  const groups = new Map<string, GroupEntry | undefined>();
  const owners = new Map<string, string>();
  let listed = 0;
  for (const [name, { value: entry, path }] of readNamed(value, ['prefixGroups'], report)) {
    yield;
    groups.set(name, undefined);
    const fields = readObject(entry, path, report);
    if (!fields) continue;
    listed += countOf(fields.prefixes);
    report.limit(['prefixGroups'], listed, limits.prefixes, 'prefixes in all groups', 'Use shorter ones');
    const { prefixes: written, suffixBits } = readFields(prefixGroupShape, fields, path, report);
    if (!written || (suffixBits === undefined && fields.suffixBits !== undefined)) continue;
    const prefixes = written.filter(({ text }, i) => {
      const owner = owners.get(text);
      if (owner === undefined) owners.set(text, name);
      else if (owner !== name) {
        report.error([...path, 'prefixes', i], `${text} is also in the group ${show(owner)}. Keep it in one`);
      }
      return owner === undefined;
    });
    const byLength = written.toSorted((a, b) => a.length - b.length);
    const longest = new Map(byLength.map((prefix) => [prefix.address.family, prefix]));
    groups.set(name, { group: { name, prefixes }, suffixBits, longest });
  }
  return groups;
}

/** How many low bits it takes to write the address. */
function significantBits({ bytes }: Address): number {
  const first = bytes.findIndex((byte) => byte !== 0);
  return first < 0 ? 0 : 8 * (bytes.length - first - 1) + 32 - Math.clz32(bytes[first]);
}

function suffixMatch(
  { group, longest }: GroupEntry,
  suffix: Address,
  bits: number | undefined,
  path: KeyPath,
  report: Reading,
): VipMatch | undefined {
  const width = 8 * suffix.bytes.length;
  const prefix = longest.get(suffix.family);
  const [atSuffix, atBits] = ['suffix', 'suffixBits'].map((key) => [...path, key]);
  const needed = significantBits(suffix);
  if (!prefix) {
    report.error(atSuffix, `the group ${show(group.name)} has no IPv${suffix.family} prefix. Add one`);
  } else if (bits === undefined) {
    report.error(atBits, `is missing. Set it here or in the group ${show(group.name)}`);
  } else if (bits > width) {
    report.error(atBits, `${bits} is more than an IPv${suffix.family} address has. Use at most ${width}`);
  } else if (needed > bits) {
    report.error(
      atSuffix,
      `${suffix.text} does not fit in ${bits} bits. Clear the rest, or raise suffixBits`,
    );
  } else {
    if (prefix.length + bits > width) {
      report.warn(
        atSuffix,
        `its ${bits} bits overlap the prefix ${prefix.text}, so it may never match there`,
      );
    }
    return { kind: 'suffix', group, suffix, bits };
  }
  return undefined;
}

function readMatch(
  written: Fields,
  valid: Partial<z.output<z.ZodObject<typeof vipShape>>>,
  groups: Groups,
  path: KeyPath,
  report: Reading,
): VipMatch | undefined {
  const given = ['prefixGroup', 'suffix', 'suffixBits'].filter((key) => written[key] !== undefined);
  if (written.address !== undefined) {
    for (const key of given) report.error([...path, key], 'cannot stand beside address. Remove one');
    return valid.address && { kind: 'prefix', prefix: valid.address };
  }
  if (given.length === 0) {
    report.error([...path, 'address'], 'is missing. Give an address, or a prefixGroup and a suffix');
    return undefined;
  }
  for (const key of ['prefixGroup', 'suffix']) {
    if (!given.includes(key)) report.error([...path, key], 'is missing. Give both prefixGroup and suffix');
  }
  if (valid.prefixGroup === undefined) return undefined;
  if (!groups.has(valid.prefixGroup)) {
    report.missing([...path, 'prefixGroup'], 'prefix group', valid.prefixGroup, groups);
  }
  const entry = groups.get(valid.prefixGroup);
  const badBits = given.includes('suffixBits') && valid.suffixBits === undefined;
  if (!entry || !valid.suffix || badBits) return undefined;
  return suffixMatch(entry, valid.suffix, valid.suffixBits ?? entry.suffixBits, path, report);
}

export function* readVips(
  value: unknown,
  groups: Groups,
  section: PoolSection,
  keys: PluginKeys,
  report: Reading,
): Steps<ReadonlyMap<string, VipEntry>> {
  const written = readNamed(value, ['vips'], report);
  report.limit(['vips'], written.size, limits.vips, 'VIPs');
  const entries = new Map<string, VipEntry>();
  const others = ['pools', ...keys.names];
  let portsListed = 0;
  let poolsListed = 0;
  for (const [name, { value: entry, path }] of written) {
    yield;
    const fields = readObject(entry, path, report);
    if (!fields) {
      entries.set(name, { vip: undefined, pools: [], uses: [] });
      continue;
    }
    portsListed += countOf(fields.port);
    report.limit(['vips'], portsListed, limits.ports, 'ports and ranges in all VIPs', 'Use ranges');
    const valid = readFields(vipShape, fields, path, report, others);
    const match = readMatch(fields, valid, groups, path, report);
    const at = [...path, 'pools'];
    if (fields.pools === undefined) report.error(at, expected('a list of pool names', undefined));
    poolsListed += countOf(fields.pools);
    report.limit(['vips'], poolsListed, limits.poolNames, 'pool names in all VIPs', 'Nest them in one pool');
    const pools = readReferences(fields.pools, at, 'pool', section.pools, report).map((pool) => pool.value);
    const members = yield* findMembers(section, pools, section.observer);
    const uses: KeyUse[] = [];
    const pluginKeys = keys.read(fields, path, uses);
    const { port: ports, protocol: protocols } = valid;
    const vip = match && ports && protocols && { name, match, ports, protocols, pools, members, pluginKeys };
    entries.set(name, { vip, pools, uses });
  }
  return entries;
}

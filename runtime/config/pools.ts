// Reads `pools`.
import { limits } from '../../core/config/limits.ts';
import type { Observer } from '../../core/config/members.ts';
import type { Backend, KeyPath, Pool } from '../../core/config/model.ts';
import type { Steps } from '../../platform/steps.ts';
import { show } from '../../platform/wording.ts';
import type { KeyUse, PluginKeys } from './plugin-keys.ts';
import { formatPath, type Reading } from './problems.ts';
import {
  attempt,
  isObject,
  type Located,
  readFields,
  readList,
  readNamed,
  readNames,
  readObject,
} from './read.ts';
import { backendShape, hostAddress } from './shapes.ts';

export interface PoolSection {
  /** Free of cycles and of unknown names, even where the file is not. */
  readonly pools: ReadonlyMap<string, Pool>;
  /** The plugin keys that each pool and its own backends set. */
  readonly uses: ReadonlyMap<string, readonly KeyUse[]>;
  /** Reports what `findMembers` finds. */
  readonly observer: Observer;
}

type Links = Map<string, Located<string>[]>;

/** The references in a list that name something in `known`, each once. */
export function readReferences(
  value: unknown,
  path: KeyPath,
  kind: string,
  known: ReadonlyMap<string, unknown>,
  report: Reading,
): Located<string>[] {
  const found = new Map<string, Located<string>>();
  for (const name of readNames(value, path, report)) {
    if (!known.has(name.value)) report.missing(name.path, kind, name.value, known);
    else if (!found.has(name.value)) found.set(name.value, name);
  }
  return [...found.values()];
}

function readBackend(
  value: unknown,
  path: KeyPath,
  keys: PluginKeys,
  uses: KeyUse[],
  report: Reading,
): Backend | undefined {
  if (!isObject(value)) {
    const address = attempt(hostAddress, value, path, report)?.data;
    return address && { name: address.text, address, weight: 1, pluginKeys: keys.defaults };
  }
  const { address, name, weight = 1 } = readFields(backendShape, value, path, report, keys.names);
  const pluginKeys = keys.read(value, path, uses);
  return address && { name: name ?? address.text, address, weight, pluginKeys };
}

/** Reports cycles and chains that are too long. Returns each pool's inner pools, less the links at fault. */
function checkNesting(links: Links, report: Reading): Map<string, string[]> {
  const inner = new Map<string, string[]>();
  const heights = new Map<string, number>();
  // An explicit stack, since a chain may be as long as the file.
  const stack: { name: string; next: number; height: number; kept: string[] }[] = [];
  const depths = new Map<string, number>();
  const enter = (name: string): void => {
    depths.set(name, stack.length);
    stack.push({ name, next: 0, height: 1, kept: [] });
  };
  for (const root of links.keys()) {
    if (!heights.has(root)) enter(root);
    while (stack.length > 0) {
      const top = stack[stack.length - 1];
      const link = links.get(top.name)?.[top.next];
      if (link === undefined) {
        heights.set(top.name, top.height);
        inner.set(top.name, top.kept);
        stack.pop();
        continue;
      }
      const height = heights.get(link.value);
      const depth = depths.get(link.value);
      if (depth === undefined) {
        enter(link.value);
        continue;
      }
      top.next++;
      if (height === undefined) {
        const names = stack.slice(depth, depth + 8).map(({ name }) => show(name));
        const cycle = [...names, ...(stack.length - depth > 8 ? ['…'] : []), names[0]].join(' → ');
        report.error(link.path, `pools form a cycle: ${cycle}. Remove one of these links`);
      } else if (height === limits.poolNesting) {
        report.error(
          link.path,
          `past the limit of ${limits.poolNesting} pools nested in a chain. Flatten them`,
        );
      } else {
        top.height = Math.max(top.height, height + 1);
        top.kept.push(link.value);
      }
    }
  }
  return inner;
}

function describeConflict(first: Backend, second: Backend, place: string): string {
  if (first.address.text !== second.address.text) {
    return `the name ${show(second.name)} also belongs to ${first.address.text} at ${place}. Rename one`;
  }
  const { text } = second.address;
  if (first.name !== second.name) {
    return `${text} is named ${show(second.name)} here and ${show(first.name)} at ${place}. Give it one name`;
  }
  if (first.weight !== second.weight) {
    return `${text} has weight ${second.weight} here and ${first.weight} at ${place}. Give it one weight`;
  }
  return `${text} has other keys here than at ${place}. Make them the same`;
}

function observe(places: ReadonlyMap<Backend, KeyPath>, report: Reading): Observer {
  let spent = 0;
  return {
    spend(count) {
      spent += count;
      const what = 'members over all distinct lists of pools';
      report.limit(['vips'], spent, limits.members, what, 'Let more VIPs share one list');
    },
    conflict(first, second) {
      const place = formatPath(places.get(first) ?? []);
      report.error(places.get(second) ?? [], describeConflict(first, second, place));
    },
  };
}

export function* readPools(
  value: unknown,
  poolKeys: PluginKeys,
  backendKeys: PluginKeys,
  report: Reading,
): Steps<PoolSection> {
  const written = readNamed(value, ['pools'], report);
  report.limit(['pools'], written.size, limits.pools, 'pools');
  const links: Links = new Map();
  const uses = new Map<string, KeyUse[]>();
  const places = new Map<Backend, KeyPath>();
  const addresses = new Set<string>();
  const drafts: Omit<Pool, 'pools'>[] = [];
  let listed = 0;
  for (const [name, { value: pool, path }] of written) {
    const fields = readObject(pool, path, report) ?? {};
    readFields({}, fields, path, report, ['backends', 'pools', ...poolKeys.names]);
    const own: KeyUse[] = [];
    const backends: Backend[] = [];
    const entries = readList(fields.backends, [...path, 'backends'], report);
    listed += entries.length + (Array.isArray(fields.pools) ? fields.pools.length : 0);
    report.limit(['pools'], listed, limits.poolEntries, 'entries in all pools', 'Nest a shared pool');
    for (const [i, entry] of entries.entries()) {
      yield;
      const at = [...path, 'backends', i];
      const backend = readBackend(entry, at, backendKeys, own, report);
      if (!backend) continue;
      backends.push(backend);
      places.set(backend, at);
      report.limit(at, addresses.add(backend.address.text).size, limits.backends, 'backend addresses');
    }
    links.set(name, readReferences(fields.pools, [...path, 'pools'], 'pool', written, report));
    drafts.push({ name, backends, pluginKeys: poolKeys.read(fields, path, own) });
    uses.set(name, own);
    yield;
  }
  const inner = checkNesting(links, report);
  const pools = new Map(drafts.map((pool) => [pool.name, { ...pool, pools: inner.get(pool.name) ?? [] }]));
  return { pools, uses, observer: observe(places, report) };
}

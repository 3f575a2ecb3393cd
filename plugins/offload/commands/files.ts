// Reads the planner's topology and traffic files, as configs are read.
import { extname } from 'node:path';
import type { KeyPath } from '../../../core/config/model.ts';
import { schemas } from '../../../core/config/values.ts';
import { expected, show } from '../../../platform/wording.ts';
import { DEFAULT_TABLES, type Entries } from '../eligibility.ts';
import {
  type Link,
  NO_TABLES,
  type Spread,
  type Switch,
  spreadOf,
  type Topology,
  type Traffic,
} from '../plan/model.ts';
import { MOST_LINKS, MOST_SWITCHES, Paths } from '../plan/paths.ts';
import { capacity, rate } from '../plan/rates.ts';
import { readText } from '../../../runtime/config/file.ts';
import { fileError, Reading } from '../../../runtime/config/problems.ts';
import {
  attempt,
  isObject,
  type Located,
  readFields,
  readList,
  readNamed,
  readNames,
  readObject,
} from '../../../runtime/config/read.ts';
import { parseConfigText } from '../../../runtime/config/text.ts';

const MOST_PREFIXES = 131_072;
const ADVICE = 'Plan one part of the network at a time';

const size = schemas.integer(0, 2 ** 31 - 1).optional();
const weight = schemas.scalar('a weight from 0 to 1000000000', (text) =>
  /^\d+(\.\d+)?$/.test(text) && Number(text) <= 1e9 ? Number(text) : undefined,
);
const switchShape = { offload: schemas.boolean.default(true) };

type Indexes = ReadonlyMap<string, number>;

export async function readData(file: string): Promise<unknown> {
  const text = await readText(file, file);
  const extension = extname(file).toLowerCase();
  if (!['.json', '.yaml', '.yml'].includes(extension)) {
    throw fileError(file, 'cannot tell the format. End the name with .json, .yaml or .yml');
  }
  if (text.trim() === '')
    throw fileError(file, 'is empty. plugins/offload/PLANNING.md shows what it should hold');
  return parseConfigText(text, extension === '.json' ? 'json' : 'yaml', file);
}

function indexesOf(names: Iterable<string>): Indexes {
  return new Map([...names].map((name, at) => [name, at]));
}

function findSwitch({ value, path }: Located<string>, indexes: Indexes, report: Reading): number | undefined {
  if (!indexes.has(value)) report.missing(path, 'switch', value, indexes);
  return indexes.get(value);
}

function readTables(value: unknown, path: KeyPath, defaults: Entries, report: Reading): Entries {
  if (value === undefined) return defaults;
  const fields = readObject(value, path, report) ?? {};
  const given = readFields({ host: size, ecmp: size, tunnel: size }, fields, path, report);
  const { host = defaults.host, ecmp = defaults.ecmp, tunnel = defaults.tunnel } = given;
  return { host, ecmp, tunnel };
}

function readSwitches(
  named: ReadonlyMap<string, Located<unknown>>,
  defaults: Entries,
  report: Reading,
): Switch[] {
  let prefixes = 0;
  return [...named].map(([name, { value, path }]) => {
    // In YAML, a name with nothing after it is null.
    const fields = readObject(value ?? {}, path, report) ?? {};
    const { offload } = readFields(switchShape, fields, path, report, ['tables', 'backends']);
    const tables = readTables(fields.tables, [...path, 'tables'], defaults, report);
    const at = [...path, 'backends'];
    const written =
      typeof fields.backends === 'string' ? [fields.backends] : readList(fields.backends, at, report);
    prefixes += written.length;
    report.limit(at, prefixes, MOST_PREFIXES, 'prefixes', 'Use shorter ones');
    const backends = written.flatMap(
      (each, i) => attempt(schemas.prefix, each, [...at, i], report)?.data ?? [],
    );
    return { name, tables: offload ? tables : NO_TABLES, backends };
  });
}

/** A link whose capacity alone is wrong is still given, since it still connects. */
function readLink(value: unknown, path: KeyPath, indexes: Indexes, report: Reading): Link | undefined {
  const fields = readObject(value, path, report);
  if (!fields) return undefined;
  const given = readFields({ capacity }, fields, path, report, ['between']);
  const at = [...path, 'between'];
  if (!Array.isArray(fields.between)) report.error(at, expected('a list of two switches', fields.between));
  else if (fields.between.length !== 2)
    report.error(at, `must name two switches, not ${fields.between.length}`);
  else {
    const [a, b] = readNames(fields.between, at, report).map((name) => findSwitch(name, indexes, report));
    if (a === undefined || b === undefined) return undefined;
    if (a !== b) return { between: [a, b], capacity: given.capacity ?? 0 };
    report.error(at, 'joins a switch to itself. Name two different switches');
  }
  return undefined;
}

/** One switch, a list of switches with equal parts, or weights by switch. */
function readIngress(value: unknown, path: KeyPath, indexes: Indexes, report: Reading): Spread {
  const before = report.errors.length;
  const weights: [number, number][] = [];
  const add = (name: Located<string>, part: number): void => {
    const at = findSwitch(name, indexes, report);
    if (at !== undefined) weights.push([at, part]);
  };
  if (isObject(value)) {
    for (const [name, entry] of readNamed(value, path, report)) {
      add({ value: name, path: entry.path }, attempt(weight, entry.value, entry.path, report)?.data ?? 0);
    }
  } else if (Array.isArray(value)) {
    report.limit(path, value.length, MOST_SWITCHES, 'switches', 'List each once');
    for (const name of readNames(value, path, report)) add(name, 1);
  } else if (value === undefined || value === null) {
    report.error(path, expected('the switches where traffic enters', value));
  } else {
    const name = attempt(schemas.name, value, path, report);
    if (name) add({ value: name.data, path }, 1);
  }
  const spread = spreadOf(weights);
  if (spread.size === 0 && report.errors.length === before) {
    report.error(path, 'lets no traffic in. Name a switch, with a weight above 0');
  }
  return spread;
}

export function resolveTopology(data: unknown, file: string): Topology {
  const report = new Reading(file);
  const fields = readObject(data, [], report) ?? {};
  report.throwErrors(file);
  readFields({}, fields, [], report, ['tables', 'switches', 'links', 'ingress', '$schema']);
  const defaults = readTables(fields.tables, ['tables'], DEFAULT_TABLES, report);
  if (isObject(fields.switches)) {
    const count = Object.keys(fields.switches).length;
    report.limit(['switches'], count, MOST_SWITCHES, 'switches', ADVICE);
    if (count === 0) report.error(['switches'], 'is empty. Name at least one switch');
  }
  const named = readNamed(fields.switches, ['switches'], report);
  const indexes = indexesOf(named.keys());
  const switches = readSwitches(named, defaults, report);
  const written = readList(fields.links, ['links'], report);
  report.limit(['links'], written.length, MOST_LINKS, 'links', ADVICE);
  const links = written.flatMap((link, i) => readLink(link, ['links', i], indexes, report) ?? []);
  const ingress = readIngress(fields.ingress, ['ingress'], indexes, report);

  // A link that could not be read may be the very one that is missing.
  if (links.length === written.length) {
    const paths = new Paths({ switches, links });
    const [root = 0] = ingress.keys();
    for (const [at, { path }] of [...named.values()].entries()) {
      if (paths.connects(at, root)) continue;
      report.error(path, `has no path to ${show(switches[root].name)}. Add a link, or remove the switch`);
    }
  }
  report.throwErrors(file);
  return { switches, links, ingress };
}

/** `vips` holds every name that the file may use. */
export function resolveTraffic(
  data: unknown,
  file: string,
  topology: Topology,
  vips: ReadonlyMap<string, unknown>,
): Map<string, Traffic> {
  const report = new Reading(file);
  const indexes = indexesOf(topology.switches.map(({ name }) => name));
  const traffic = new Map<string, Traffic>();
  for (const [name, { value, path }] of readNamed(data, [], report)) {
    if (!vips.has(name)) report.missing(path, 'VIP', name, vips);
    if (isObject(value)) {
      const given = readFields({ rate }, value, path, report, ['ingress']);
      const ingress =
        value.ingress === undefined
          ? undefined
          : readIngress(value.ingress, [...path, 'ingress'], indexes, report);
      traffic.set(name, { rate: given.rate ?? 0, ingress });
    } else {
      traffic.set(name, { rate: attempt(rate, value, path, report)?.data ?? 0 });
    }
  }
  report.throwErrors(file);
  return traffic;
}

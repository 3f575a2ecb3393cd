// Reads the planner's topology and traffic files, as configs are read.
import { type DataReader, dataReader, expected, type KeyPath, schemas, show, validate } from 'maglev-lb';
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

export const IF_EMPTY = 'plugins/offload/PLANNING.md shows what it should hold';
const MOST_PREFIXES = 131_072;
const ADVICE = 'Plan one part of the network at a time';

const size = schemas.integer(0, 2 ** 31 - 1).optional();
const weight = schemas.scalar('a weight from 0 to 1000000000', (text) =>
  /^\d+(\.\d+)?$/.test(text) && Number(text) <= 1e9 ? Number(text) : undefined,
);
const switchShape = { offload: schemas.boolean.default(true) };

type Indexes = ReadonlyMap<string, number>;

interface Located<Value> {
  readonly value: Value;
  readonly path: KeyPath;
}

function isObject(value: unknown): value is Readonly<Record<string, unknown>> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

function indexesOf(names: Iterable<string>): Indexes {
  return new Map([...names].map((name, at) => [name, at]));
}

function findSwitch(
  { value, path }: Located<string>,
  indexes: Indexes,
  report: DataReader,
): number | undefined {
  if (!indexes.has(value)) report.missing(path, 'switch', value, indexes);
  return indexes.get(value);
}

function readTables(value: unknown, path: KeyPath, defaults: Entries, report: DataReader): Entries {
  if (value === undefined) return defaults;
  const fields = report.object(value, path) ?? {};
  const given = report.fields({ host: size, ecmp: size, tunnel: size }, fields, path);
  const { host = defaults.host, ecmp = defaults.ecmp, tunnel = defaults.tunnel } = given;
  return { host, ecmp, tunnel };
}

function readSwitches(
  named: ReadonlyMap<string, Located<unknown>>,
  defaults: Entries,
  report: DataReader,
): Switch[] {
  let prefixes = 0;
  return [...named].map(([name, { value, path }]) => {
    // In YAML, a name with nothing after it is null.
    const fields = report.object(value ?? {}, path) ?? {};
    const { offload } = report.fields(switchShape, fields, path, ['tables', 'backends']);
    const tables = readTables(fields.tables, [...path, 'tables'], defaults, report);
    const at = [...path, 'backends'];
    const written =
      typeof fields.backends === 'string' ? [fields.backends] : report.list(fields.backends, at);
    prefixes += written.length;
    report.limit(at, prefixes, MOST_PREFIXES, 'prefixes', 'Use shorter ones');
    const backends = written.flatMap(
      (each, i) => validate(schemas.prefix, each, [...at, i], report)?.data ?? [],
    );
    return { name, tables: offload ? tables : NO_TABLES, backends };
  });
}

/** A link whose capacity alone is wrong is still given, since it still connects. */
function readLink(value: unknown, path: KeyPath, indexes: Indexes, report: DataReader): Link | undefined {
  const fields = report.object(value, path);
  if (!fields) return undefined;
  const given = report.fields({ capacity }, fields, path, ['between']);
  const at = [...path, 'between'];
  if (!Array.isArray(fields.between)) report.error(at, expected('a list of two switches', fields.between));
  else if (fields.between.length !== 2)
    report.error(at, `must name two switches, not ${fields.between.length}`);
  else {
    const [a, b] = report.names(fields.between, at).map((name) => findSwitch(name, indexes, report));
    if (a === undefined || b === undefined) return undefined;
    if (a !== b) return { between: [a, b], capacity: given.capacity ?? 0 };
    report.error(at, 'joins a switch to itself. Name two different switches');
  }
  return undefined;
}

/** One switch, a list of switches with equal parts, or weights by switch. */
function readIngress(value: unknown, path: KeyPath, indexes: Indexes, report: DataReader): Spread {
  const before = report.errors.length;
  const weights: [number, number][] = [];
  const add = (name: Located<string>, part: number): void => {
    const at = findSwitch(name, indexes, report);
    if (at !== undefined) weights.push([at, part]);
  };
  if (isObject(value)) {
    for (const [name, entry] of report.named(value, path)) {
      add({ value: name, path: entry.path }, validate(weight, entry.value, entry.path, report)?.data ?? 0);
    }
  } else if (Array.isArray(value)) {
    report.limit(path, value.length, MOST_SWITCHES, 'switches', 'List each once');
    for (const name of report.names(value, path)) add(name, 1);
  } else if (value === undefined || value === null) {
    report.error(path, expected('the switches where traffic enters', value));
  } else {
    const name = validate(schemas.name, value, path, report);
    if (name) add({ value: name.data, path }, 1);
  }
  const spread = spreadOf(weights);
  if (spread.size === 0 && report.errors.length === before) {
    report.error(path, 'lets no traffic in. Name a switch, with a weight above 0');
  }
  return spread;
}

export function resolveTopology(data: unknown, file: string): Topology {
  const report = dataReader(file);
  const fields = report.object(data, []) ?? {};
  report.throwErrors();
  report.fields({}, fields, [], ['tables', 'switches', 'links', 'ingress', '$schema']);
  const defaults = readTables(fields.tables, ['tables'], DEFAULT_TABLES, report);
  if (isObject(fields.switches)) {
    const count = Object.keys(fields.switches).length;
    report.limit(['switches'], count, MOST_SWITCHES, 'switches', ADVICE);
    if (count === 0) report.error(['switches'], 'is empty. Name at least one switch');
  }
  const named = report.named(fields.switches, ['switches']);
  const indexes = indexesOf(named.keys());
  const switches = readSwitches(named, defaults, report);
  const written = report.list(fields.links, ['links']);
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
  report.throwErrors();
  return { switches, links, ingress };
}

/** `vips` holds every name that the file may use. */
export function resolveTraffic(
  data: unknown,
  file: string,
  topology: Topology,
  vips: ReadonlyMap<string, unknown>,
): Map<string, Traffic> {
  const report = dataReader(file);
  const indexes = indexesOf(topology.switches.map(({ name }) => name));
  const traffic = new Map<string, Traffic>();
  for (const [name, { value, path }] of report.named(data, [])) {
    if (!vips.has(name)) report.missing(path, 'VIP', name, vips);
    if (isObject(value)) {
      const given = report.fields({ rate }, value, path, ['ingress']);
      const ingress =
        value.ingress === undefined
          ? undefined
          : readIngress(value.ingress, [...path, 'ingress'], indexes, report);
      traffic.set(name, { rate: given.rate ?? 0, ingress });
    } else {
      traffic.set(name, { rate: validate(rate, value, path, report)?.data ?? 0 });
    }
  }
  report.throwErrors();
  return traffic;
}

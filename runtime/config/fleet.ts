// Splits a config in two: the part that a fleet shares, and the part that is one machine's own.
// Only the first can be pushed. The second has everything that names a file, a device or code.
import { isDeepStrictEqual } from 'node:util';
import type { KeyPath } from '../../core/config/model.ts';
import { expected, show, suggestion } from '../../platform/wording.ts';
import { fileError, Report } from './problems.ts';
import { type Fields, isObject, readNamed } from './read.ts';
import { machineShape } from './shapes.ts';

const FLEET_KEYS = ['pools', 'vips', 'prefixGroups', 'hashSeed', 'shards'];
const SHARD_FLEET_KEYS = ['vips'];
const MACHINE_KEYS = ['port', 'plugins', 'disable', ...Object.keys(machineShape)];

function pick(fields: Fields, keep: (key: string) => boolean): Fields {
  return Object.fromEntries(
    Object.entries(fields).filter(([key, value]) => value !== undefined && keep(key)),
  );
}

function mapShards(data: Fields, change: (shard: Fields, name: string) => Fields): Fields {
  if (!isObject(data.shards)) return data;
  const shards = Object.entries(data.shards).map(([name, shard]) => [
    name,
    isObject(shard) ? change(shard, name) : shard,
  ]);
  return { ...data, shards: Object.fromEntries(shards) };
}

/** What there is to push of a valid config. */
export function fleetPartOf(data: unknown): Fields {
  const top = pick(data as Fields, (key) => FLEET_KEYS.includes(key));
  return mapShards(top, (shard) => pick(shard, (key) => SHARD_FLEET_KEYS.includes(key)));
}

/** The machine's own part of a valid local config, with the fleet's part of another. */
export function withFleetPart(local: unknown, fleet: unknown): Fields {
  const join = (own: unknown, shared: Fields, keys: readonly string[]): Fields => ({
    ...pick(isObject(own) ? own : {}, (key) => !keys.includes(key)),
    ...pick(shared, (key) => keys.includes(key)),
  });
  const ownShards = shardsOf(local);
  return mapShards(join(local, fleet as Fields, FLEET_KEYS), (shard, name) =>
    join(ownShards(name), shard, SHARD_FLEET_KEYS),
  );
}

function shardsOf(local: unknown): (name: string) => unknown {
  const shards = readNamed(isObject(local) ? local.shards : undefined, [], new Report());
  return (name) => shards.get(name.trim().normalize('NFC'))?.value;
}

/** Throws if pushed data would change the machine's own part. It may repeat that part as it stands. */
export function checkPushed(local: unknown, pushed: unknown, origin: string): void {
  if (!isObject(pushed))
    throw fileError(origin, `the config ${expected('an object with pools and vips', pushed)}`);
  const report = new Report();
  const check = (own: unknown, fields: Fields, keys: readonly string[], path: KeyPath): Fields => {
    for (const [key, value] of Object.entries(fields)) {
      if (keys.includes(key) || key === '$schema') continue;
      if (!MACHINE_KEYS.includes(key)) {
        report.error([...path, key], `unknown key ${show(key)}. ${suggestion(key, keys)}`);
      } else if (!isObject(own) || !isDeepStrictEqual(own[key], value)) {
        report.error([...path, key], "a pushed config cannot change this. Set it in the machine's own file");
      }
    }
    return fields;
  };
  const ownShards = shardsOf(local);
  check(local, pushed, FLEET_KEYS, []);
  mapShards(pushed, (shard, name) => check(ownShards(name), shard, SHARD_FLEET_KEYS, ['shards', name]));
  report.throwErrors(origin);
}

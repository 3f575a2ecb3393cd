// A short digest of what a config serves. Balancers of one shard that agree have the same one.
import { createHash, scrypt } from 'node:crypto';
import { setImmediate } from 'node:timers/promises';
import type { KeyScope } from '../../core/config/key.ts';
import type { Config, Extensible, Member, Vip } from '../../core/config/model.ts';

/** A field with such a name may hold a secret that is short enough to guess from a digest. */
const SECRET = /auth|cookie|header|key$|passw|secret|token/i;
const STEPS_BETWEEN_RESTS = 1024;

function digest(text: string): string {
  return createHash('sha256').update(text).digest('base64');
}

/** The same text for values that differ only in the order of their fields and lists. */
function canonical(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (value instanceof RegExp || value instanceof Uint8Array) return String(value);
  if (typeof value !== 'object' || value === null) return String(value);
  if (Symbol.iterator in value) return `[${Array.from(value as Iterable<unknown>, canonical).sort()}]`;
  const fields = Object.entries(value).filter(([name, field]) => field !== undefined && !SECRET.test(name));
  return `{${fields.map(([name, field]) => `${JSON.stringify(name)}:${canonical(field)}`).sort()}}`;
}

/** Keys at their defaults are left out, so that a version with a new key keeps the fingerprint. */
function keyReader(config: Config, scope: KeyScope): (owner: Extensible) => string {
  const keys = config.plugins
    .flatMap(({ definition }) => definition.keys ?? [])
    .filter((key) => key.scope === scope)
    .map((key) => ({ key, usual: canonical(key.schema.parse(undefined)) }));
  const known = new Map<object, string>();
  return (owner) => {
    let text = known.get(owner.pluginKeys);
    if (text === undefined) {
      const set = keys.filter(({ key, usual }) => canonical(key.of(owner)) !== usual);
      text = canonical(Object.fromEntries(set.map(({ key }) => [key.name, key.of(owner)])));
      known.set(owner.pluginKeys, text);
    }
    return text;
  };
}

function greatestDivisor(a: number, b: number): number {
  return b === 0 ? a : greatestDivisor(b, a % b);
}

function describeMatch({ match }: Vip): string {
  if (match.kind === 'prefix') return match.prefix.text;
  return `${match.group.prefixes.map(({ text }) => text).sort()} ${match.suffix.text} ${match.bits}`;
}

/** It covers the hash seed, and each VIP with its backends. Pools count by what they give, not by name. */
export async function fingerprintOf(config: Config): Promise<string> {
  const [vipKeys, poolKeys, backendKeys] = (['vip', 'pool', 'backend'] as const).map((scope) =>
    keyReader(config, scope),
  );
  let steps = 0;
  const ways = new Map<readonly string[], string>();
  const describeWay = (pools: readonly string[]): string => {
    const all = new Set(pools.map((name) => poolKeys(config.pools.get(name) as Extensible)));
    const text = digest(`${[...all].filter((keys) => keys !== '{}').sort()}`);
    ways.set(pools, text);
    return text;
  };
  const describeMembers = async (members: readonly Member[]): Promise<string> => {
    const unit = members.reduce((divisor, { weight }) => greatestDivisor(divisor, weight), 0) || 1;
    const hash = createHash('sha256');
    for (const member of members) {
      const { name, address, weight, pools } = member;
      const way = ways.get(pools) ?? describeWay(pools);
      hash.update(JSON.stringify([name, address.text, weight / unit, backendKeys(member), way]));
      if (++steps % STEPS_BETWEEN_RESTS === 0) await setImmediate();
    }
    return hash.digest('base64');
  };

  const lists = new Map<readonly Member[], string>();
  const vips: string[] = [];
  for (const vip of config.vips) {
    const members = lists.get(vip.members) ?? (await describeMembers(vip.members));
    lists.set(vip.members, members);
    vips.push(
      JSON.stringify([vip.name, describeMatch(vip), vip.ports, vip.protocols, vipKeys(vip), members]),
    );
    if (++steps % STEPS_BETWEEN_RESTS === 0) await setImmediate();
  }
  // A slow hash, since with a fast one all 2^32 seeds could be tried in minutes.
  return new Promise((resolve, reject) => {
    scrypt(`${config.hashSeed}`, digest(`${vips.sort()}`), 8, { N: 4096 }, (error, bytes) =>
      error ? reject(error) : resolve(bytes.toString('hex')),
    );
  });
}

import fc from 'fast-check';
import { expect, it } from 'vitest';
import { resolveConfig } from '../../runtime/config/resolve.ts';
import { compareBytewise, membersOf } from './members.ts';

function resolve(pools) {
  const catalogue = { standard: [], optional: [] };
  return resolveConfig({ file: 'f', data: { pools, vips: {} } }, { catalogue }).config;
}

it('orders names as their UTF-8 bytes', () => {
  const name = fc.string({ unit: fc.constantFrom('a', 'B', 'é', '\ufffd', '😀', '😁', '𐀀') });
  const property = fc.property(name, name, (a, b) => {
    expect(Math.sign(compareBytewise(a, b))).toBe(Buffer.compare(Buffer.from(a), Buffer.from(b)));
  });
  fc.assert(property, { seed: 1, numRuns: 1000 });
});

it('agrees with a walk of every path through the pools', () => {
  const some = fc.subarray([0, 1, 2, 3, 4, 5]);
  const graph = fc.array(fc.tuple(some, some), { minLength: 6, maxLength: 6 });
  const property = fc.property(graph, some, (nodes, roots) => {
    const entries = nodes.map(([hosts, inner], i) => [
      `p${i}`,
      { backends: hosts.map((n) => `192.0.2.${n}`), pools: inner.filter((n) => n > i).map((n) => `p${n}`) },
    ]);
    const pools = Object.fromEntries(entries);
    const ways = new Map();
    const walk = (way) => {
      const pool = pools[way.at(-1)];
      for (const backend of pool.backends) ways.set(backend, [...(ways.get(backend) ?? []), ...way]);
      for (const inner of pool.pools) walk([...way, inner]);
    };
    const names = roots.map((n) => `p${n}`);
    for (const name of names) walk([name]);
    expect(membersOf(resolve(pools), names).map((member) => [member.name, member.pools])).toEqual(
      [...ways.keys()].sort().map((name) => [name, [...new Set(ways.get(name))].sort()]),
    );
  });
  fc.assert(property, { seed: 1 });
});

it('does not follow each of the 4^31 paths through a lattice', () => {
  const level = (depth) => (depth < 32 ? [...'abcd'].map((letter) => `${letter}${depth}`) : []);
  const pools = {};
  for (let depth = 0; depth < 32; depth++) {
    for (const name of level(depth)) pools[name] = { pools: level(depth + 1), backends: ['192.0.2.1'] };
  }
  const members = membersOf(resolve(pools), level(0));
  expect(members.map((member) => member.pools.length)).toEqual([128]);
});

it('gives one array for the same pools in any order', () => {
  const config = resolve({ a: { backends: ['192.0.2.1'] }, b: {} });
  expect(membersOf(config, ['a', 'b'])).toBe(membersOf(config, ['b', 'a', 'b']));
});

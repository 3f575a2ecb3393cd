// Balancers of different versions must agree. These values come from a second program, written from
// docs/reference/mapping.md: if one fails, mend the code and leave the value.
import { createHash } from 'node:crypto';
import { expect, test } from 'vitest';
import { backendFor, configWith, range, startRig } from '../../dev/test/support/scenario.ts';
import { definePlugin, flowHash, HashFields, hashBytes } from '../../runtime/api.ts';
import { resolveConfig } from '../../runtime/config/resolve.ts';
import { tcp } from '../../testing/public.ts';
import { catalogue } from '../built-in.ts';
import { lookupTable } from './index.ts';

function namesIn(backends, tableSize) {
  const { config } = resolveConfig(
    { file: 'config', data: configWith(backends, { vip: { tableSize } }) },
    { catalogue },
  );
  return lookupTable(config.vips[0])
    .map(({ name }) => name)
    .join(' ');
}

const sha256 = (text) => createHash('sha256').update(text).digest('hex');
const weighted = range(100, 1).map((i) => ({ address: `10.0.0.${i}`, weight: 1 + (i % 3) }));

test('the hash is MurmurHash3', () => {
  expect(hashBytes(new Uint8Array(), 1)).toBe(0x514e28b7);
  expect(hashBytes(Buffer.from('Hello, world!'), 0x9747b28c)).toBe(0x24884cba);
});

test('a small weighted table, slot for slot', () => {
  const backends = [...'abc'].map((name, i) => ({
    name,
    address: `10.0.0.${9 - i}`,
    weight: name === 'c' ? 2 : 1,
  }));
  expect(namesIn(backends, 13)).toBe('c c c a c b a c c b a b c');
});

test('large tables', () => {
  expect(sha256(namesIn(weighted, 65_537))).toBe(
    '98a23444186a1ac19a15d6efe6ee9c6e6576486369ac889e116a712c868f552c',
  );
  const equal = range(1000, 1).map((i) => `2001:DB8:B:0::${i.toString(16)}`);
  expect(sha256(namesIn(equal, 655_373))).toBe(
    '4da206ab726e6f46a0bf1b031271c5df593bf8b3990563db2f88ad8a14ee771c',
  );
});

test.each([
  ['198.51.100.7', '203.0.113.10', '5-tuple', 0, 886587535, '10.0.0.16'],
  ['198.51.100.7', '203.0.113.10', '5-tuple', 4000000000, 592491369, '10.0.0.1'],
  ['198.51.100.7', '203.0.113.10', '3-tuple', 0, 1873189790, '10.0.0.32'],
  ['198.51.100.7', '203.0.113.10', 'client', 0, 835405762, '10.0.0.17'],
  ['2001:db8:c::7', '2001:db8:f::10', '5-tuple', 0, 705581521, '10.0.0.74'],
  ['2001:db8:c::7', '2001:db8:f::10', '5-tuple', 4000000000, 69654079, '10.0.0.91'],
  ['2001:db8:c::7', '2001:db8:f::10', '3-tuple', 0, 1014713313, '10.0.0.5'],
  ['2001:db8:c::7', '2001:db8:f::10', 'client', 0, 1525054875, '10.0.0.11'],
])('%s to %s by %s with seed %d', async (from, to, hash, hashSeed, expected, backend) => {
  const fields = {
    '5-tuple': HashFields.fiveTuple,
    '3-tuple': HashFields.threeTuple,
    client: HashFields.client,
  }[hash];
  const hashes = [];
  const watch = definePlugin({
    name: 'watch',
    forward: ({ hooks }) =>
      hooks.select.tap('watch', (batch) => hashes.push(flowHash(batch, 0, fields, hashSeed))),
  });
  const rig = await startRig(configWith(weighted, { hashSeed, vip: { hash }, plugins: [watch()] }));
  expect(backendFor(rig, tcp({ from, to, sourcePort: 40_000, port: 80 }))).toBe(backend);
  expect(hashes).toEqual([expected]);
});

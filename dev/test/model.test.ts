// The pipeline against the model, over random packets, reloads, health changes and time.
// MODEL_SEED and MODEL_RUNS give other and longer runs.
import fc from 'fast-check';
import { createRig, decode, sctp, tcp, udp } from 'maglev-lb/testing';
import { expect, test } from 'vitest';
import { conntrack, steering } from '../../plugins/catalogue.ts';
import { definePlugin } from '../../runtime/api.ts';
import { flowHash, lookupTable, Model } from './support/model.ts';
import { A, B, C, CLIENT, CLIENT6, D, V, V6 } from './support/scenario.ts';

const SEED = Number(process.env.MODEL_SEED ?? 1);
const RUNS = Number(process.env.MODEL_RUNS ?? 8);

const TIMEOUTS = { tcpOpening: 3, tcp: 40, tcpClosing: 7, udp: 12, sctp: 25 };
const BACKENDS = [A, B, C, D, '2001:db8:b::1', '2001:db8:b::a:0'];
/** UTF-16 would sort the last two the other way round. */
const NAMES = ['b', 'a', ' spaced ', 'e\u0301', '\ufffd', '\u{1f600}'];

/** VIPs that overlap in every way, and never tie. */
const SHAPES = [
  [`${V}/32`, '203.0.113.0/28', '203.0.0.0/16'],
  [`${V6}/128`, '2001:db8:f::/120', '2001:db8::/33'],
].flatMap(([single, narrow, wide]) => [
  { prefix: single, firstPort: 80, lastPort: 80, protocols: ['tcp'] },
  { prefix: single, firstPort: 80, lastPort: 80, protocols: ['tcp', 'udp'] },
  { prefix: single, firstPort: 79, lastPort: 90, protocols: ['tcp', 'sctp'] },
  { prefix: narrow, firstPort: 80, lastPort: 81, protocols: ['tcp', 'udp', 'sctp'] },
  { prefix: wide, firstPort: 1, lastPort: 65535, protocols: ['tcp', 'udp'] },
]);

const listOf = (item, minLength, maxLength) => fc.array(item, { minLength, maxLength, size: 'max' });
const mostly = (usual, rare) => fc.oneof({ weight: 4, arbitrary: usual }, { weight: 1, arbitrary: rare });

const pool = fc
  .tuple(
    fc.shuffledSubarray(BACKENDS),
    listOf(fc.constantFrom(0, 1, 1, 1, 2, 7, 65535), BACKENDS.length, BACKENDS.length),
    fc.option(fc.shuffledSubarray(NAMES, { minLength: NAMES.length }), { freq: 2 }),
  )
  .map(([addresses, weights, names]) =>
    addresses.map((address, i) => ({ address, weight: weights[i], ...(names && { name: names[i] }) })),
  );

const vip = fc.record({
  pool: fc.nat(1),
  tableSize: fc.constantFrom(2, 13, 53),
  hash: fc.constantFrom('5-tuple', '3-tuple', 'client'),
});

const settings = fc.record({
  hashSeed: fc.constantFrom(0, 7, 4_000_000_000),
  pools: fc.tuple(pool, pool),
  vips: fc.tuple(...SHAPES.map(() => fc.option(vip, { freq: 3 }))),
});

const flowBetween = (clients, servers) =>
  fc.record({
    from: fc.constantFrom(...clients),
    to: mostly(fc.constant(servers[0]), fc.constantFrom(...servers)),
    protocol: mostly(fc.constant('tcp'), fc.constantFrom('udp', 'sctp')),
    sourcePort: fc.constantFrom(0, 1, 40_000, 65_535),
    port: mostly(fc.constant(80), fc.constantFrom(79, 81, 90, 91, 65_535)),
  });

const flow = fc.oneof(
  flowBetween([CLIENT, '10.200.0.1'], [V, '203.0.113.15', '203.0.113.16', '203.1.0.0']),
  flowBetween([CLIENT6, 'fd00::ffff:ffff'], [V6, '2001:db8:f::ff', '2001:db8:f::100', '2001:db8:8000::']),
);

const FLOWS = 10;
const flags = mostly(
  fc.constantFrom('A', 'A', 'PA', 'S', 'S', 'FA', 'R'),
  fc.subarray([...'FSRPAUEC']).map((letters) => letters.join('')),
);
const packets = fc.record({
  thread: fc.nat(2),
  packets: listOf(fc.record({ flow: fc.nat(FLOWS - 1), flags, vlans: fc.constantFrom([], [], [7]) }), 1, 16),
});

const step = fc.oneof(
  { weight: 12, arbitrary: packets },
  { weight: 1, arbitrary: fc.record({ change: settings }) },
  { weight: 2, arbitrary: fc.record({ change: fc.record({ pools: fc.tuple(pool, pool) }) }) },
  { weight: 1, arbitrary: fc.record({ refused: settings }) },
  { weight: 2, arbitrary: fc.record({ down: fc.subarray(BACKENDS, { maxLength: 3 }) }) },
  {
    weight: 4,
    arbitrary: fc.record({ wait: fc.constantFrom(5, 400, 1000, 3000, 4000, 7000, 12_000, 26_000) }),
  },
);

/** Some runs cross the wrap of the clock's milliseconds, signed and not, or of a flow's expiry. */
const start = fc.constantFrom(
  0,
  2 ** 31 - 30_000,
  2 ** 32 - 30_000,
  1000 * 2 ** 21 - 30_000,
  1000 * 2 ** 22 - 30_000,
);

function vipsOf({ vips }) {
  return SHAPES.flatMap((shape, i) => (vips[i] ? [{ name: `vip${i}`, ...shape, ...vips[i] }] : []));
}

function configOf(current, machine) {
  const vips = vipsOf(current).map(
    ({ name, prefix, firstPort, lastPort, protocols, pool, tableSize, hash }) => [
      name,
      {
        address: prefix,
        port: `${firstPort}-${lastPort}`,
        protocol: protocols,
        pools: [`pool${pool}`],
        tableSize,
        hash,
      },
    ],
  );
  return {
    ...machine,
    hashSeed: current.hashSeed,
    pools: Object.fromEntries(current.pools.map((backends, i) => [`pool${i}`, { backends }])),
    vips: Object.fromEntries(vips),
  };
}

/** Stands in for health checks, and can refuse a generation once all else is built. */
function createOperator() {
  const operator = { down: [], refusing: false, rebuild: () => {} };
  const plugin = definePlugin({
    name: 'operator',
    control({ hooks, rebuild }) {
      operator.rebuild = rebuild;
      hooks.plan.tap('operator', ({ vips }) => {
        for (const each of vips)
          each.members = each.members.filter(({ address }) => !operator.down.includes(address.text));
      });
      hooks.build.tap({ name: 'operator', stage: 10_000 }, () => {
        if (!operator.refusing) return;
        operator.refusing = false;
        throw new Error('refused');
      });
    },
  });
  return { operator, plugin };
}

async function compare({ cpus, steered }, first, flows, steps, startTime) {
  const { operator, plugin } = createOperator();
  const timeouts = Object.fromEntries(Object.entries(TIMEOUTS).map(([key, value]) => [key, `${value}s`]));
  const machine = {
    cpus,
    plugins: [conntrack({ capacity: FLOWS, timeouts }), plugin(), steered && steering()],
  };
  const rig = await createRig(configOf(first, machine));
  const models = cpus.map(() => new Model(TIMEOUTS));
  const dropped = {};
  let current = first;
  let time = startTime;
  rig.advance(time);

  function send(batch, thread) {
    const vips = vipsOf(current).map((each) => ({ ...each, backends: current.pools[each.pool] }));
    const world = { hashSeed: current.hashSeed, vips, down: operator.down };
    const expected = {};
    const frames = batch.map(({ flow, flags, vlans }, i) => {
      const packet = { ...flows[flow], flags };
      const { backend, drop } = models[thread].forward(packet, world, Math.floor(time / 1000));
      const frame = { tcp, udp, sctp }[packet.protocol]({ ...packet, vlans, payload: `${i}` });
      if (drop) dropped[drop] = (dropped[drop] ?? 0) + 1;
      else expected[decode(frame).packet.toString('hex')] = backend;
      return frame;
    });
    const sent = rig.send(frames, thread).map((frame) => decode(frame));
    const actual = sent.map(({ inner, destination }) => [inner.packet.toString('hex'), destination]);
    expect(actual.sort()).toEqual(Object.entries(expected).sort());
  }

  for (const { packets, thread, change, refused, down, wait } of steps) {
    if (packets) send(packets, steered ? 0 : thread % cpus.length);
    if (change) {
      current = { ...current, ...change };
      await rig.reload(configOf(current, machine));
    }
    if (refused) {
      operator.refusing = true;
      await expect(rig.reload(configOf(refused, machine))).rejects.toThrow('refused');
    }
    if (down) {
      operator.down = down;
      operator.rebuild();
    }
    if (wait) {
      time += wait;
      rig.advance(wait);
    }
    await rig.settled();
  }
  expect(rig.dropped()).toEqual(dropped);
  rig.stop();
}

test('the model gives the test vectors of the mapping', () => {
  const backends = Object.entries({ a: 1, b: 1, c: 2 }).map(([name, weight]) => ({
    address: name,
    name,
    weight,
  }));
  expect(lookupTable(backends, 13).join(' ')).toBe('c c c a c b a c c b a b c');
  const packet = { from: CLIENT, to: V, protocol: 'tcp', sourcePort: 40_000, port: 80 };
  expect(flowHash(packet, '5-tuple', 4_000_000_000)).toBe(592491369);
  expect(flowHash({ ...packet, from: CLIENT6, to: V6 }, '3-tuple', 0)).toBe(1014713313);
});

test.each([
  ['one thread', { cpus: [0] }],
  ['three threads', { cpus: [0, 1, 2] }],
  ['steering', { cpus: [0, 1, 2], steered: true }],
])('with %s, every packet goes where the model sends it', async (_, setup) => {
  const property = fc.asyncProperty(
    settings,
    listOf(flow, FLOWS, FLOWS),
    listOf(step, 1, 120),
    start,
    (...drawn) => compare(setup, ...drawn),
  );
  await fc.assert(property, { seed: SEED, numRuns: RUNS, unbiased: true, endOnFailure: true });
});

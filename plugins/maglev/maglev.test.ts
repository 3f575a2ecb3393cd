import fc from 'fast-check';
import { createRig, tcp } from 'maglev-lb/testing';
import { describe, expect, test } from 'vitest';
import {
  A,
  B,
  backendFor,
  backendsOf,
  C,
  CLIENT,
  configWith,
  D,
  range,
  segment,
  startRig,
  V,
} from '../../dev/test/support/scenario.ts';
import { definePlugin } from '../../runtime/api.ts';
import { tableBuilds } from './readings.ts';
import { contendersOf, fillTable } from './table.ts';

function sharesOf(weights, size = 65_537) {
  const members = weights.map((weight, index) => ({ name: `backend-${1000 + index}`, weight, index }));
  const shares = weights.map(() => 0);
  for (const index of fillTable(
    size,
    contendersOf(members, size, (member) => member.index),
  ))
    shares[index]++;
  return shares;
}

const syns = range(500, 1000).map((port) => segment(port, 'S'));

describe('the table', () => {
  test("is the paper's Table 1, before and after B1 is removed", () => {
    const contenders = [
      [3, 4],
      [0, 2],
      [3, 1],
    ].map(([offset, skip], value) => ({ offset, skip, weight: 1, value }));
    expect([...fillTable(7, contenders)]).toEqual([1, 0, 1, 0, 2, 2, 0]);
    expect([...fillTable(7, [contenders[0], contenders[2]])]).toEqual([0, 0, 0, 0, 2, 2, 2]);
  });

  test('follows the ratio of the weights', () => {
    expect(sharesOf([1, 10])).toEqual([5958, 59_579]);
    expect(sharesOf([100, 1000])).toEqual([5958, 59_579]);
  });

  test('gives equal backends shares within one slot, and each backend its due', () => {
    const weights = fc.array(fc.constantFrom(1, 2, 7, 100, 65_535), { minLength: 1, maxLength: 60 });
    const property = fc.property(weights, fc.constantFrom(2, 7, 251, 10_007), (list, size) => {
      const shares = sharesOf(list, size);
      const total = list.reduce((a, b) => a + b);
      expect(shares.reduce((a, b) => a + b)).toBe(size);
      list.forEach((weight, i) => {
        expect(Math.abs(shares[i] - shares[list.indexOf(weight)])).toBeLessThanOrEqual(1);
        expect(Math.abs(shares[i] - (size * weight) / total)).toBeLessThanOrEqual(
          1 + (list.length * weight) / total,
        );
      });
    });
    fc.assert(property, { seed: 1, numRuns: 100 });
  });

  test('is the same for another order and spelling of the backends', async () => {
    const one = await startRig(configWith([A, '2001:db8:b::a', B, '2001:db8:b::b']));
    const other = await startRig(configWith(['2001:0DB8:B:0:0:0:0:B', B, ' 2001:db8:000b::A', A]));
    expect(backendsOf(other.send(syns))).toEqual(backendsOf(one.send(syns)));
  });

  test('is the same whatever came before it', async () => {
    const fresh = await startRig(configWith([A, B, C]));
    const worn = await startRig(configWith([D, C]));
    for (const backends of [[B], [A, D], [C, B, A]]) await worn.reload(configWith(backends));
    expect(backendsOf(worn.send(syns))).toEqual(backendsOf(fresh.send(syns)));
  });

  test('is built once for 400 VIPs that lose a backend', async () => {
    let controller;
    let failed;
    const failing = definePlugin({
      name: 'failing',
      control(given) {
        controller = given;
        controller.hooks.plan.tap('failing', ({ vips }) => {
          for (const vip of vips) vip.members = vip.members.filter(({ name }) => name !== failed);
        });
      },
    });
    const vips = Object.fromEntries(
      range(400, 1000).map((port) => [`v${port}`, { address: V, port, pools: ['web'] }]),
    );
    const rig = await startRig(configWith([A, B, C], { vips, plugins: [failing()] }));
    expect(controller.find(tableBuilds).builds).toBe(1);
    failed = A;
    controller.rebuild();
    await rig.settled();
    expect(controller.find(tableBuilds).builds).toBe(2);
    expect(new Set(backendsOf(rig.send(range(400, 1000).map((port) => segment(1, 'S', { port })))))).toEqual(
      new Set([B, C]),
    );
  });
});

describe('tableSize', () => {
  test.each([
    [0, /from 2 to/],
    [1, /from 2 to/],
    [49, /49 is not prime. Use 47 or 53/],
    [65_536, /Use 65521 or 65537/],
    [2_147_483_647, /from 2 to/],
  ])('%d is an error', async (tableSize, message) => {
    const error = await createRig(configWith([A], { vip: { tableSize } })).catch((thrown) => thrown);
    expect(error.message).toContain('vips.www.tableSize: ');
    expect(error.message).toMatch(message);
  });

  test('under 100 slots a backend is a warning', async () => {
    const rig = await startRig(configWith([A, B, C], { vip: { tableSize: 2 } }));
    expect(rig.log[0]).toMatch(/vips.www.tableSize: 2 slots for 3 backends.*Use 307/);
    expect(rig.send(syns)).toHaveLength(500);
  });
});

test.each([
  ['no backends', []],
  ['every weight 0', [{ address: A, weight: 0 }]],
])('a VIP with %s drops and counts, and other VIPs work', async (_, backends) => {
  const other = {
    pools: { other: { backends: [D] } },
    vips: { other: { address: V, port: 81, pools: ['other'] } },
  };
  const rig = await startRig(configWith(backends, other));
  expect(backendsOf(rig.send([segment(1, 'S'), segment(1, 'S', { port: 81 })]))).toEqual([D]);
  expect(rig.dropped()).toEqual({ 'no-backend': 1 });
});

test('hashing on the client keeps all its connections on one backend, through two balancers', async () => {
  const vip = { hash: 'client', port: [80, 443] };
  const rigs = [
    await startRig(configWith([A, B, C, D], { vip })),
    await startRig(configWith([D, C, B, A], { vip, cpus: [0, 1] })),
  ];
  const used = new Set();
  for (const host of range(40, 1)) {
    const frames = range(10, 5000).map((port) =>
      segment(port, 'S', { from: `198.51.100.${host}`, port: port % 2 ? 80 : 443 }),
    );
    const backends = new Set(rigs.flatMap((rig) => backendsOf(rig.send(frames))));
    expect(backends.size).toBe(1);
    used.add([...backends][0]);
  }
  expect(used.size).toBe(4);
});

test('the 3-tuple ignores ports, and the 5-tuple does not', async () => {
  const three = await startRig(configWith([A, B, C, D], { vip: { hash: '3-tuple' } }));
  const five = await startRig(configWith([A, B, C, D]));
  expect(new Set(backendsOf(three.send(syns)))).toEqual(
    new Set([backendFor(three, tcp({ from: CLIENT, to: V }))]),
  );
  expect(new Set(backendsOf(five.send(syns))).size).toBe(4);
});

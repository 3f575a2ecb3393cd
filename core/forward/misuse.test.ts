// A plugin's wrong numbers, in memory. dev/test/sanitizers.test.ts gives the same ones to the addon.
import { expect, test } from 'vitest';
import { misuser, REFUSED, SURVIVED } from '../../dev/test/support/misuse.ts';
import { A, backendFor, configWith, segment, startRig } from '../../dev/test/support/scenario.ts';
import { definePlugin } from '../../runtime/api.ts';

function rigFor(misuses) {
  const plugins = [definePlugin(misuser(misuses))()];
  return startRig(configWith([A], { plugins, cpus: [0, 1], port: { interface: 'eth0', vlan: 5 } }));
}

test('a wrong index, reason, ticket, backend or length throws, and the packet is counted as dropped', async () => {
  const rig = await rigFor(REFUSED);
  for (const [i, { name }] of REFUSED.entries()) {
    rig.advance(10_000);
    expect(rig.send(segment(1)), name).toEqual([]);
    expect(rig.log.filter((line) => line.includes('threw')).length, name).toBe(i + 1);
  }
  expect(rig.dropped()).toEqual({ 'plugin-error': REFUSED.length - 1, misused: 1 });
  expect(backendFor(rig, segment(1))).toBe(A);
});

test('a packet whose columns are spoilt is sent or counted as dropped, and the next is forwarded', async () => {
  const rig = await rigFor(SURVIVED);
  for (const [i, { name }] of SURVIVED.entries()) {
    const sent = rig.send(segment(i));
    expect(
      sent.filter(({ length }) => length < 14),
      name,
    ).toEqual([]);
  }
  expect(rig.log).toContain('misused');
  expect(Object.values(rig.dropped()).reduce((a, b) => a + b, rig.counters().sent)).toBe(SURVIVED.length);
  expect(backendFor(rig, segment(60_000))).toBe(A);
});

test.each([
  ['select', 'network'],
  ['tx', 'offset'],
])(
  "in %s, a wrong %s that leads out of the packet's buffer has no header written there",
  async (hook, column) => {
    const step = 20_000;
    let beyond;
    const act = ({ batch }) => {
      beyond = batch.bytes.subarray(batch.offset[0] + step - 200, batch.offset[0] + step + 200).fill(7);
      batch[column][0] += step;
    };
    const rig = await rigFor([{ hook, act }]);
    expect(rig.send(segment(1))).toEqual([]);
    expect([rig.dropped(), new Set(beyond)]).toEqual([{ 'no-headroom': 1 }, new Set([7])]);
  },
);

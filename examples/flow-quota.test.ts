import { definePlugin, Flag } from 'maglev-lb';
import { createRig, tcp } from 'maglev-lb/testing';
import { describe, expect, test } from 'vitest';
import { flowQuota } from './flow-quota.ts';

/** Flags a packet as steering and the tracer do. The length of its frame says which. */
const [STRAY, TRIAL] = [501, 502];
const mark = definePlugin({
  name: 'mark',
  forward: ({ hooks }) =>
    hooks.rx.tap('mark', (batch) => {
      for (let i = 0; i < batch.size; i++) {
        if (batch.ipLength[i] === STRAY) batch.flag(i, Flag.stray);
        if (batch.ipLength[i] === TRIAL) batch.flag(i, Flag.stray | Flag.trial);
      }
    }),
});

describe.each([
  ['192.0.2.1', '203.0.113.10'],
  ['2001:db8::1', '2001:db8:f::10'],
])('from %s', (from, to) => {
  async function start() {
    const rig = await createRig({
      pools: { web: { backends: ['198.51.100.1'] } },
      vips: { www: { address: to, port: 80, pools: ['web'], tableSize: 101 } },
      plugins: [mark(), flowQuota({ bytes: 1000, flows: 2 })],
    });
    const fates = (sourcePort, ...lengths) =>
      rig
        .verdicts(lengths.map((length) => tcp({ from, to, sourcePort, length })))
        .map(({ fate, reason }) => reason ?? fate);
    const lookups = (result) => rig.counters()[`flow-quota.lookups{result="${result}"}`];
    return { rig, fates, lookups };
  }

  test('a flow stops at its quota until it has been idle, and a full table forwards', async () => {
    const { rig, fates, lookups } = await start();
    expect(fates(1, 500, 500, 500)).toEqual(['sent', 'sent', 'over-quota']);
    expect(fates(2, 500)).toEqual(['sent']);
    expect(fates(3, 1000, 1000)).toEqual(['sent', 'sent']);
    expect(['known', 'added', 'full'].map(lookups)).toEqual([2, 2, 2]);
    rig.advance(59_000);
    expect(fates(1, 500)).toEqual(['over-quota']);
    rig.advance(60_000);
    expect(fates(1, 500, 500, 500)).toEqual(['sent', 'sent', 'over-quota']);
    rig.stop();
  });

  test('a stray packet always passes, a trial is judged, and neither changes the table', async () => {
    const { rig, fates, lookups } = await start();
    expect(new Set(fates(1, STRAY, STRAY, STRAY, TRIAL, TRIAL, TRIAL))).toEqual(new Set(['sent']));
    expect(lookups('added')).toBe(0);
    expect(fates(1, 500, STRAY, TRIAL, 500)).toEqual(['sent', 'sent', 'sent', 'sent']);
    rig.advance(59_000);
    expect(fates(1, STRAY, TRIAL)).toEqual(['sent', 'over-quota']);
    rig.advance(1000);
    expect(fates(1, TRIAL)).toEqual(['sent']);
    rig.stop();
  });
});

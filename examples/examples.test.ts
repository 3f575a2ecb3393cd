import { readdirSync, readFileSync } from 'node:fs';
import { definePlugin } from 'maglev-lb';
import { createRig, tcp, udp } from 'maglev-lb/testing';
import { describe, expect, test } from 'vitest';
import { blocklist } from './blocklist.ts';
import { canary } from './canary.ts';
import { synLimit } from './syn-limit.ts';

function configWith(...plugins) {
  const vip = (address) => ({ address, port: 80, protocol: ['tcp', 'udp'], pools: ['web'] });
  return {
    pools: {
      web: { backends: [{ address: '198.51.100.1', name: 'web' }] },
      next: {
        backends: [
          { address: '198.51.100.2', name: 'next-1' },
          { address: '2001:db8:b::2', name: 'next-2' },
          { address: '198.51.100.3', name: 'drained', weight: 0 },
        ],
      },
    },
    vips: { www: vip('203.0.113.10'), www6: vip('2001:db8:f::10'), other: vip('203.0.113.11') },
    plugins,
  };
}

describe.each([
  { to: '203.0.113.10', prefix: '192.0.2.0/25', from: '192.0.2.127', outside: '192.0.2.128' },
  { to: '2001:db8:f::10', prefix: '2001:db8:a::/48', from: '2001:db8:a:ffff::1', outside: '2001:db8:9::1' },
])('to $to', ({ to, prefix, from, outside }) => {
  const syns = (count, source = from) =>
    Array.from({ length: count }, (_, i) => tcp({ from: source, to, sourcePort: 1000 + i }));
  const backendsOf = (rig, frames) => [...new Set(rig.verdicts(frames).map(({ backend }) => backend))].sort();
  const toCanary = (clients) => canary({ vips: ['www', 'www6'], clients, pool: 'next' });

  test('the blocklist drops listed sources, and follows a reload', async () => {
    const rig = await createRig(configWith(blocklist({ sources: [prefix] })));
    const reasons = () => rig.verdicts([...syns(1), ...syns(1, outside)]).map(({ reason }) => reason);
    expect(reasons()).toEqual(['blocked', undefined]);
    await rig.reload(configWith(blocklist({ sources: [outside] })));
    expect(reasons()).toEqual([undefined, 'blocked']);
    rig.stop();
  });

  test('the SYN limit allows a burst and then the rate, and spares other packets', async () => {
    const rig = await createRig(configWith(synLimit({ rate: 10, burst: 5 })));
    expect(rig.send(syns(8))).toHaveLength(5);
    expect(rig.dropped()).toEqual({ 'syn-limit': 3 });
    expect(rig.send([tcp({ from, to, flags: 'A' }), udp({ from, to })])).toHaveLength(2);
    // The seed is random, so either of these may share the first source's bucket.
    expect(rig.send([...syns(1, outside), ...syns(1, outside.replace(/.$/, '9'))])).not.toEqual([]);
    rig.advance(250);
    expect(rig.send(syns(8))).toHaveLength(2);
    rig.advance(30 * 86_400_000);
    expect(rig.send(syns(8))).toHaveLength(5);
    rig.stop();
  });

  test('the canary takes chosen clients, and a reload moves no open connection', async () => {
    const rig = await createRig(configWith(toCanary([prefix])));
    expect(backendsOf(rig, syns(40))).toEqual(['next-1', 'next-2']);
    expect(backendsOf(rig, syns(40, outside))).toEqual(['web']);
    expect(rig.verdict(tcp({ from: '192.0.2.1', to: '203.0.113.11' })).backend).toBe('web');
    await rig.reload(configWith(toCanary([outside])));
    expect(rig.verdict(tcp({ from, to, sourcePort: 1000, flags: 'A' })).backend).toMatch(/^next/);
    expect(rig.verdict(tcp({ from: outside, to, sourcePort: 1000, flags: 'A' })).backend).toBe('web');
    expect(rig.verdict(tcp({ from, to, sourcePort: 2000 })).backend).toBe('web');
    rig.stop();
  });

  test('the canary steps aside when its pool is down', async () => {
    const fail = definePlugin({
      name: 'fail',
      control: ({ hooks }) =>
        hooks.plan.tap('fail', (plan) => {
          plan.pool('next').members = [];
        }),
    });
    expect(backendsOf(await createRig(configWith(toCanary([prefix]), fail())), syns(5))).toEqual(['web']);
  });
});

test('the canary refuses a pool that does not exist', async () => {
  const started = createRig(configWith(canary({ vips: [], clients: [], pool: 'nxet' })));
  await expect(started).rejects.toThrow('plugin "canary": no pool named "nxet"');
});

test('each example is under 60 lines', () => {
  const files = readdirSync(import.meta.dirname, { recursive: true });
  for (const file of files.filter((name) => /(?<!\.test)\.ts$/.test(name))) {
    const text = readFileSync(new URL(file, import.meta.url), 'utf8');
    expect(text.trimEnd().split('\n').length, file).toBeLessThan(60);
  }
});

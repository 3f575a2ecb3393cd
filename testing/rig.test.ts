import { createRig, decode, fragment, tcp, udp } from 'maglev-lb/testing';
import { expect, test } from 'vitest';
import { steering } from '../plugins/catalogue.ts';
import { defineKey, definePlugin } from '../runtime/api.ts';

const config = {
  pools: { web: { backends: [{ address: '198.51.100.1', name: 'web-1' }] }, none: {} },
  vips: {
    www: { address: '203.0.113.10', port: 80, protocol: ['tcp', 'udp'], pools: ['web'], fragments: true },
    empty: { address: '2001:db8:f::10', port: 80, pools: ['none'] },
  },
};
const good = tcp({ from: '192.0.2.1', to: '203.0.113.10' });

test.each([
  ['one thread', config],
  ['steering', { ...config, cpus: [0, 1, 2], plugins: [steering()] }],
])('each frame gets its own verdict, with %s', async (_, given) => {
  const rig = await createRig(given);
  rig.send([good, good, good]);
  const [cut, sent, unserved] = rig.verdicts([
    good.subarray(0, 20),
    good,
    tcp({ from: '2001:db8::1', to: '2001:db8:f::10' }),
  ]);
  expect(cut).toEqual({ fate: 'dropped', reason: 'truncated', plugin: 'core' });
  expect(sent).toEqual({ fate: 'sent', vip: 'www', backend: 'web-1', frame: expect.any(Buffer) });
  expect(decode(sent.frame)).toMatchObject({ destination: '198.51.100.1', inner: { source: '192.0.2.1' } });
  expect(unserved).toEqual({ fate: 'dropped', reason: 'no-backend', plugin: 'core', vip: 'empty' });
  expect(rig.send([])).toEqual([]);
  rig.stop();
});

test('a fragment that comes early is held, unless its first piece follows in the same call', async () => {
  const rig = await createRig(config);
  const datagram = udp({ from: '192.0.2.1', to: '203.0.113.10', length: 1000 });
  expect(rig.verdict(fragment(datagram, 600, { id: 1 })[1])).toMatchObject({
    fate: 'held',
    plugin: 'fragments',
  });
  const verdicts = rig.verdicts(fragment(datagram, 600, { id: 2 }).reverse());
  expect(verdicts.map(({ fate }) => fate)).toEqual(['sent', 'sent']);
  rig.stop();
});

test('a frame that a tap spoils is not reported as sent', async () => {
  const spoil = definePlugin({
    name: 'spoil',
    forward: ({ hooks }) => hooks.tx.tap('spoil', (batch) => batch.length.fill(1 << 20, 0, batch.size)),
  });
  const rig = await createRig({ ...config, plugins: [spoil()] });
  expect(rig.verdict(good)).toMatchObject({ fate: 'dropped', reason: 'plugin-error' });
});

test('a test can reach the service of a plugin', async () => {
  const answer = defineKey('answer');
  const plugin = definePlugin({ name: 'answer', control: (controller) => controller.provide(answer, 42) });
  expect((await createRig({ ...config, plugins: [plugin()] })).find(answer)).toBe(42);
});

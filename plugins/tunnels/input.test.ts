import { expect, test } from 'vitest';
import { createRig, decode, gre, tcp } from '../../testing/index.ts';
import { tunnels } from './index.ts';

test('opens GRE from a listed router', async () => {
  const rig = await createRig({
    pools: { web: { backends: ['198.51.100.1'] } },
    vips: { www: { address: '203.0.113.10', port: 80, protocol: 'tcp', pools: ['web'] } },
    plugins: [tunnels({ accept: ['192.0.2.0/28'] })],
  });
  const syn = tcp({ from: '198.18.0.1', to: '203.0.113.10' });
  const [frame] = rig.send(gre(syn, { from: '192.0.2.1', to: '192.0.2.254', recursion: 1 }));
  expect(decode(frame)).toMatchObject({
    destination: '198.51.100.1',
    recursion: 0,
    payload: syn.subarray(14),
  });
  expect(rig.send(gre(syn, { from: '192.0.2.16', to: '192.0.2.254' }))).toEqual([]);
  expect(rig.dropped()).toEqual({ 'tunnel-unlisted-source': 1 });
  rig.stop();
});

import { createRig, decode, tcp } from 'maglev-lb/testing';
import { expect, test } from 'vitest';
import { keyedGre } from './keyed-gre.ts';

test.each([
  ['192.0.2.1', '203.0.113.10', '198.51.100.1'],
  ['2001:db8::1', '2001:db8:f::10', '2001:db8:b::1'],
  ['192.0.2.1', '203.0.113.10', '2001:db8:b::1'],
])('from %s to %s, only the VIP that asks gets a key on the way to %s', async (from, to, backend) => {
  const vip = { address: to, pools: ['web'], tableSize: 101 };
  const rig = await createRig({
    pools: { web: { backends: [backend] } },
    vips: { keyed: { ...vip, port: 80, encap: 'keyed-gre' }, plain: { ...vip, port: 81 } },
    plugins: [keyedGre({ key: 0xfedcba98 })],
  });
  const sent = [80, 81].map((port) => tcp({ from, to, port }));
  const [keyed, plain] = rig.send(sent).map((frame) => decode(frame));
  expect(keyed).toMatchObject({ destination: backend, tunnel: 'gre', key: 0xfedcba98, checksumsValid: true });
  expect(keyed.inner.packet).toEqual(decode(sent[0]).packet);
  expect([plain.tunnel, plain.key]).toEqual(['gre', undefined]);
  rig.stop();
});

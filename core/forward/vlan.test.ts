import { expect, test } from 'vitest';
import { A, B, C, CLIENT, configWith, segment, startRig, V } from '../../dev/test/support/scenario.ts';
import { decode, icmp } from '../../testing/public.ts';

const tag = (id, type = '802.1Q') => ({ id, type, priority: 0 });
/** Without the IP header's id, which is random in an ICMP answer. */
const read = (frame) => ({ ...decode(frame), id: undefined, packet: undefined });
const INCOMING = [[], [4000], [0], [{ id: 5, type: '802.1ad' }, 6]];

test.each([
  [100, [tag(100)], 'gre'],
  [0, [tag(0)], 'l2'],
  [[4094, 7], [tag(4094, '802.1ad'), tag(7)], 'gue'],
])('with vlan %j, whatever tags come in, exactly those leave', async (vlan, tags, encap) => {
  const start = (port) => startRig(configWith([A, B, C], { port, vip: { encap }, disable: ['conntrack'] }));
  const [plain, rig] = await Promise.all([start({ interface: 'eth0' }), start({ interface: 'eth0', vlan })]);
  for (const vlans of INCOMING) {
    const frames = [segment(1, 'S', { vlans }), icmp({ from: CLIENT, to: V, vlans })];
    const expected = plain.send(frames).map(read);
    expect(expected).toHaveLength(2);
    expect(rig.send(frames).map(read)).toEqual(
      expected.map((frame) => ({ ...frame, vlans: tags, frameLength: frame.frameLength + 4 * tags.length })),
    );
  }
});

test('tags take nothing from the MTU, and a too-big answer has them too', async () => {
  const rig = await startRig(configWith([A], { port: { pci: '3b:00.0', vlan: 9 } }));
  const sent = [1476, 1477].map((length) => decode(rig.send(segment(1, 'A', { length, df: true }))[0]));
  expect(sent).toMatchObject([
    { destination: A, frameLength: 1518, vlans: [tag(9)] },
    { destination: CLIENT, protocol: 1, vlans: [tag(9)] },
  ]);
});

import { expect, test } from 'vitest';
import { A, CLIENT, CLIENT6, configWith, segment, startRig, V, V6 } from '../../dev/test/support/scenario.ts';
import { tunnels } from '../../plugins/catalogue.ts';
import { decode, gre, icmp, tcp } from '../../testing/public.ts';

const config = configWith([A], { plugins: [tunnels({ accept: [CLIENT, CLIENT6] })] });
const v4 = { from: CLIENT, to: V };

function damaged(frame) {
  frame[22] ^= 1;
  return frame;
}

test('a damaged IPv4 header is not answered, split or unwrapped', async () => {
  const rig = await startRig(config);
  const frames = [
    icmp(v4),
    tcp({ ...v4, length: 1500, df: true }),
    tcp({ ...v4, length: 1500 }),
    gre(segment(1), v4),
  ];
  expect(rig.send(frames.map(damaged))).toEqual([]);
  expect(rig.dropped()).toEqual({ 'bad-ip-checksum': 4 });
});

test('one that is forwarded keeps its wrong checksum, for the backend to see', async () => {
  const rig = await startRig(config);
  const tunnelled = gre(damaged(segment(1)), v4);
  const sent = rig.send([damaged(segment(1)), tunnelled]);
  expect(sent.map((frame) => decode(frame).inner.checksumsValid)).toEqual([false, false]);
});

const options = (...data) => ({ type: 'destination', data: Uint8Array.from(data) });

test.each([
  ['padding, and an option that may be skipped', ['hop-by-hop', options(4, 1, 4, 1, 1, 0)], true],
  ['a route at its end', ['routing', 'fragment'], true],
  ['a route with segments left', [{ type: 'routing', data: Uint8Array.of(4, 1) }], false],
  ['an option that must be understood', [options(0, 0x40, 0)], false],
  ['an option past its header', [options(1, 5)], false],
  ['hop-by-hop options out of place', ['destination', 'hop-by-hop'], false],
  ['authentication', ['authentication'], false],
])('a ping or a tunnel behind %s', async (_, extensions, isTaken) => {
  const rig = await startRig(config);
  const ends = { from: CLIENT6, to: V6, extensions };
  expect(rig.send([icmp(ends), gre(segment(1), ends), tcp(ends)])).toHaveLength(isTaken ? 3 : 1);
  expect(rig.dropped()).toEqual(isTaken ? {} : { 'bad-extension': 2 });
});

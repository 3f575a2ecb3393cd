import { expect, test } from 'vitest';
import { CLIENT, CLIENT6, configWith, startRig, V, V6 } from '../../dev/test/support/scenario.ts';
import { decode, gre, icmp, tcp, udp } from '../../testing/public.ts';

const BACKEND = '2001:db8:b::1';
const OWN = '2001:db8::11';
const v4 = { from: CLIENT, to: V, df: true, length: 1400 };
const v6 = { from: CLIENT6, to: V6, length: 1400 };
const tooBig = (quote, more = {}) =>
  icmp({ from: '2001:db8:9::1', to: OWN, type: 'too-big', mtu: 1400, quote, ...more });

test.each([
  ['gre', 44],
  ['ipip', 40],
  ['gue', 52],
])('a narrow link in a %s tunnel over IPv6 is reported to the client', async (encap, added) => {
  const rig = await startRig(configWith([BACKEND], { vip: { encap } }));
  for (const flow of [v4, v6]) {
    const packet = tcp(flow);
    expect(rig.send(tooBig(rig.send(packet)[0])).map((frame) => decode(frame))).toMatchObject([
      {
        source: flow.to,
        destination: flow.from,
        icmp: { mtu: 1400 - added },
        payload: packet.subarray(14, 14 + (flow === v4 ? 548 : 1232 - added)),
        checksumsValid: true,
      },
    ]);
  }
  expect(rig.dropped()).toEqual({ 'tunnel-too-big': 2 });
});

test("a report that cannot help is not passed on, and the host's own are left to it", async () => {
  const rig = await startRig(configWith([BACKEND]));
  const carried = (flow, from = OWN) => gre(tcp(flow), { from, to: BACKEND });
  const damaged = tooBig(carried(v6));
  damaged[500] ^= 1;
  const cases = [
    ['tunnel-too-big', tooBig(carried({ ...v4, df: false })), tooBig(carried(v6), { mtu: 1444 })],
    ['icmp-bad-message', damaged, tooBig(carried(v4), { mtu: 1279 })],
    [
      'no-vip',
      tooBig(udp({ from: OWN, to: BACKEND, length: 1500 })),
      tooBig(carried({ ...v6, to: '2001:db8:7::7' })),
      tooBig(carried(v6, '2001:db8::12')),
      tooBig(carried(v6), { quoteLength: 60 }),
      tooBig(carried(v6), { type: 'unreachable' }),
    ],
  ];
  for (const [, ...frames] of cases) expect(rig.send(frames)).toEqual([]);
  expect(rig.dropped()).toEqual(Object.fromEntries(cases.map(([name, ...frames]) => [name, frames.length])));
});

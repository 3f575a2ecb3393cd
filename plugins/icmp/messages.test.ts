import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import {
  A,
  B,
  backendFor,
  backendsOf,
  C,
  CLIENT,
  CLIENT6,
  configWith,
  D,
  range,
  startRig,
  V,
  V6,
} from '../../dev/test/support/scenario.ts';
import { decode, fragment, icmp as icmpFrame, ip, tcp } from '../../testing/public.ts';
import { icmp } from './index.ts';

describe.each([
  { from: CLIENT, to: V, router: '192.0.2.1', header: 20, extras: { ipOptions: [1, 1] }, group: '224.0.0.1' },
  {
    from: CLIENT6,
    to: V6,
    router: '2001:db8::1',
    header: 40,
    extras: { extensions: ['hop-by-hop', 'destination'] },
    group: 'ff02::1',
  },
])('at $to', ({ from, to, router, header, extras, group }) => {
  const reply = (port, more = {}) => tcp({ from: to, to: from, sourcePort: 80, port, length: 1500, ...more });
  const error = (quote, more = {}) =>
    icmpFrame({ from: router, to, type: 'too-big', mtu: 1300, quote, ...more });
  const ports = range(30, 1000);

  test("an error with 8 TCP bytes reaches its flow's tracked backend, from any thread", async () => {
    const rig = await startRig(configWith([A, B], { cpus: [0, 1] }));
    const backends = backendsOf(rig.send(ports.map((sourcePort) => tcp({ from, to, sourcePort }))));
    await rig.reload(configWith([A, B, C, D], { cpus: [0, 1] }));
    const errors = ports.map((port) => error(reply(port), { quoteLength: header + 8 }));
    for (const thread of [0, 1]) {
      expect(rig.send(errors, thread).map((frame) => decode(frame))).toMatchObject(
        errors.map((frame, i) => ({ destination: backends[i], payload: frame.subarray(14) })),
      );
    }
    expect(rig.counters()).toMatchObject({ 'conntrack.created': 30, 'icmp.errors-relayed': 60 });
  });

  test('an error about an unknown flow goes by the hash, and makes no entry', async () => {
    const rig = await startRig(configWith([A, B, C, D]));
    const kinds = [
      (port) => error(reply(port, extras), { type: 'unreachable' }),
      (port) => error(fragment(reply(port), 1280)[0], { type: 'time-exceeded' }),
      (port) => error(reply(port), { type: 'parameter-problem', ...extras, quoteLength: 100 }),
    ];
    const ways = kinds.map((kind) => backendsOf(rig.send(ports.map(kind))));
    expect(rig.counters()['conntrack.created']).toBe(0);
    const backends = ports.map((sourcePort) => backendFor(rig, tcp({ from, to, sourcePort })));
    expect(ways).toEqual([backends, backends, backends]);
  });

  test('ping is answered with its own data', async () => {
    const rig = await startRig(configWith([A]));
    const echo = { identifier: 7, sequence: 9, payload: Buffer.from('odd bytes') };
    const requests = [{}, { ...extras, vlans: [4], ttl: 1, padTo: 120 }].map((more) =>
      icmpFrame({ from, to, ...echo, trafficClass: 0xbb, ...more }),
    );
    const { payload, ...numbers } = echo;
    expect(rig.send(requests).map((frame) => decode(frame))).toMatchObject(
      requests.map(() => ({
        source: to,
        destination: from,
        ttl: 64,
        trafficClass: 0xb8,
        frameLength: 14 + header + 8 + 9,
        icmp: { type: header === 20 ? 0 : 129, ...numbers },
        payload,
        checksumsValid: true,
      })),
    );
  });

  test('a flood of pings is limited, and leaves too-big its own budget', async () => {
    const rig = await startRig(configWith([A], { plugins: [icmp({ ping: { rate: 1, burst: 3 } })] }));
    expect(rig.send(range(200).map(() => icmpFrame({ from, to })))).toHaveLength(3);
    expect(rig.send(tcp({ from, to, df: true, length: 1500 }))).toHaveLength(1);
    expect(rig.dropped()).toEqual({ 'ping-limited': 197, 'too-big': 1 });
  });

  test('bad messages are dropped under a reason that names them', async () => {
    const rig = await startRig(configWith([A]));
    const spoilt = icmpFrame({ from, to, payload: 8 });
    spoilt[spoilt.length - 1] ^= 1;
    const cases = [
      [
        'icmp-bad-quote',
        error(reply(1), { quoteLength: header + 3 }),
        error(reply(1), { quoteLength: 0, padTo: 200 }),
        error(reply(1, { from: router })),
        error(fragment(reply(1), 1280)[1]),
        error(header === 20 ? tcp({ from: V6, to: CLIENT6 }) : tcp({ from: V, to: CLIENT })),
      ],
      ['no-service', error(reply(1, { sourcePort: 81 })), error(icmpFrame({ from: to, to: from }))],
      ['icmp-bad-message', spoilt, ip({ from, to, protocol: header === 20 ? 1 : 58, payload: 7 })],
      ['icmp-bad-source', icmpFrame({ from: group, to })],
      [
        'icmp-other-type',
        icmpFrame({ from, to, type: 'echo-reply' }),
        error(reply(1), { type: header === 20 ? 5 : 137 }),
      ],
      ['fragment', ...fragment(icmpFrame({ from, to, length: 2000 }), 1280)],
      ['no-vip', icmpFrame({ from, to: router })],
    ];
    for (const [, ...frames] of cases) expect(rig.send(frames)).toEqual([]);
    expect(rig.dropped()).toEqual(
      Object.fromEntries(cases.map(([name, ...frames]) => [name, frames.length])),
    );
  });

  test('a damaged error is forwarded as it is, or dropped by name', async () => {
    const rig = await startRig(configWith([A]));
    const whole = error(reply(1, extras), { quoteLength: 80 });
    const damage = fc.tuple(fc.integer({ min: 14 + header + 1, max: whole.length - 1 }), fc.nat(255));
    for (const [at, value] of fc.sample(damage, { seed: 1, numRuns: 1000 })) {
      const frame = Buffer.from(whole).fill(value, at, at + 1);
      for (const sent of rig.send(frame)) expect(sent.subarray(38).equals(frame.subarray(14))).toBe(true);
    }
    expect(Object.keys(rig.dropped()).sort()).toEqual(['icmp-bad-quote', 'no-service']);
  });
});

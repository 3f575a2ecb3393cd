import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import {
  A,
  B,
  backendsOf,
  C,
  CLIENT,
  CLIENT6,
  configWith,
  D,
  range,
  segment,
  startRig,
  V,
  V6,
} from '../../dev/test/support/scenario.ts';
import { catalogue } from '../../plugins/built-in.ts';
import { decode, fragment, sctp, tcp, udp } from '../../testing/public.ts';

const A6 = '2001:db8:b::1';
const v4 = { from: CLIENT, to: V };
const v6 = { from: CLIENT6, to: V6 };
const needed = ['vip-match', 'maglev'];
const coreAlone = {
  disable: catalogue.standard
    .map(({ definition }) => definition.name)
    .filter((name) => !needed.includes(name)),
};
const everyProtocol = { vip: { protocol: ['tcp', 'udp', 'sctp'] } };

describe.each([
  ['IPv4 in IPv4', v4, A, '192.0.2.11', 24],
  ['IPv6 in IPv4', v6, A, '192.0.2.11', 24],
  ['IPv4 in IPv6', v4, A6, '2001:db8::11', 44],
  ['IPv6 in IPv6', v6, A6, '2001:db8::11', 44],
])('%s', (_, addresses, backend, source, overhead) => {
  test('carries TCP, UDP and SCTP untouched, to the next hop', async () => {
    const rig = await startRig(configWith([backend], { ...everyProtocol, nextHopMac: '02:00:00:00:00:99' }));
    for (const build of [tcp, udp, sctp]) {
      const frame = build({ ...addresses, payload: 101 });
      const { packet } = decode(frame);
      const outer = decode(rig.send(frame)[0]);
      expect(outer).toMatchObject({
        source,
        destination: backend,
        tunnel: 'gre',
        recursion: 0,
        ttl: 64,
        checksumsValid: true,
      });
      expect(outer).toMatchObject({ destinationMac: '02:00:00:00:00:99', length: packet.length + overhead });
      expect(outer.inner.packet).toEqual(packet);
    }
  });

  test('copies every DSCP and ECN value, under a right checksum', async () => {
    const rig = await startRig(configWith([backend]));
    const sent = rig
      .send(range(256).map((trafficClass) => tcp({ ...addresses, trafficClass, flowLabel: 0xfffff })))
      .map((f) => decode(f));
    expect(sent.map(({ trafficClass, checksumsValid }) => checksumsValid && trafficClass)).toEqual(
      range(256),
    );
  });

  test('sends nothing past the MTU', async () => {
    const rig = await startRig(configWith([backend], coreAlone));
    const sent = rig.send(
      [1500 - overhead, 1501 - overhead].map((length) => tcp({ ...addresses, length, df: true })),
    );
    expect(sent.map((frame) => frame.length)).toEqual([1514]);
    expect(rig.dropped()).toEqual({ 'too-big': 1 });
  });
});

test('the outer checksum is right for every id', async () => {
  const rig = await startRig(configWith(['223.255.255.254']));
  const ids = new Set();
  for (const frame of rig.send(new Array(65_536).fill(segment(1, 'A', { trafficClass: 255 })))) {
    let sum = 0;
    for (let at = 14; at < 34; at += 2) sum += frame.readUInt16BE(at);
    if (sum % 0xffff === 0) ids.add(frame.readUInt16BE(18));
  }
  expect(ids.size).toBe(65_536);
});

test('no two threads ever give out one id', async () => {
  const rig = await startRig(configWith([A], { cpus: [0, 1, 2] }));
  const frames = new Array(16_384).fill(segment(1));
  const ids = range(3).flatMap((thread) => rig.send(frames, thread).map((frame) => frame.readUInt16BE(18)));
  expect(new Set(ids).size).toBe(3 * frames.length);
});

test('link padding is not carried', async () => {
  const rig = await startRig(configWith([A]));
  expect(decode(rig.send(tcp({ ...v4, padTo: 60 }))[0])).toMatchObject({ length: 64, frameLength: 78 });
});

test.each([
  [
    v4,
    [
      { vlans: [4000] },
      { vlans: [0] },
      { vlans: [{ id: 5, type: '802.1ad' }, 6] },
      { vlans: [5, 6] },
      { ipOptions: new Array(40).fill(1) },
    ],
  ],
  [
    v6,
    [
      { vlans: [5, 6] },
      { extensions: ['hop-by-hop', 'destination'] },
      { extensions: ['routing', 'fragment', 'authentication'] },
    ],
  ],
])(
  'tags, options and extension headers do not change the backend, and no tag leaves',
  async (addresses, variants) => {
    const rig = await startRig(configWith([A, B, C, D], { disable: ['conntrack'] }));
    const syns = (more) => range(40).map((sourcePort) => tcp({ ...addresses, sourcePort, ...more }));
    const plain = backendsOf(rig.send(syns({})));
    for (const variant of variants) {
      const sent = rig.send(syns(variant));
      expect(backendsOf(sent)).toEqual(plain);
      expect(decode(sent[0]).vlans).toEqual([]);
      expect(decode(sent[0]).inner.packet).toEqual(decode(syns(variant)[0]).packet);
    }
  },
);

function withBytes(frame, at, ...bytes) {
  frame.set(bytes, at);
  return frame;
}

test.each([
  ['an empty frame', Buffer.alloc(0), 'truncated'],
  ['a cut tag', tcp({ ...v4, vlans: [1] }).subarray(0, 17), 'truncated'],
  ['a frame shorter than its IPv4 length', tcp({ ...v4, payload: 9 }).subarray(0, -1), 'truncated'],
  ['a frame shorter than its IPv6 length', tcp({ ...v6, payload: 9 }).subarray(0, -1), 'truncated'],
  ['a frame longer than a buffer', tcp({ ...v4, payload: 30_000 }), 'oversize'],
  ['a whole packet in a frame longer than a buffer', tcp({ ...v4, padTo: 30_000 }), 'oversize'],
  ['IP version 5', withBytes(tcp(v4), 14, 0x55), 'bad-ip-header'],
  ['IPv4 under the type of IPv6', withBytes(tcp(v6), 14, 0x45), 'bad-ip-header'],
  ['an IPv4 header of 16 bytes', withBytes(tcp(v4), 14, 0x44), 'bad-ip-header'],
  ['an IPv4 length of 0', withBytes(tcp(v4), 16, 0, 0), 'bad-ip-header'],
  [
    'an extension header past the end',
    withBytes(tcp({ ...v6, extensions: ['destination'] }), 55, 200),
    'bad-ip-header',
  ],
  ['a TCP header that only padding completes', withBytes(tcp(v4), 16, 0, 39), 'bad-transport-header'],
  ['a TCP data offset of 4', withBytes(tcp(v4), 46, 0x40), 'bad-transport-header'],
  ['TCP options past the end', withBytes(tcp(v4), 46, 0x60), 'bad-transport-header'],
  ['a cut UDP header', withBytes(udp(v4), 16, 0, 27), 'bad-transport-header'],
  [
    'a first fragment with 8 bytes of TCP',
    fragment(tcp({ ...v4, payload: 40 }), 28)[0],
    'short-first-fragment',
  ],
  ['a first fragment', fragment(tcp({ ...v4, payload: 400 }), 200)[0], 'fragment'],
  ['a later fragment', fragment(tcp({ ...v6, payload: 400 }), 200)[1], 'fragment'],
  ['three tags', tcp({ ...v4, vlans: [1, 2, 3] }), 'too-many-headers'],
  [
    'nine extension headers',
    tcp({ ...v6, extensions: new Array(9).fill('destination') }),
    'too-many-headers',
  ],
])('%s is a counted drop, and its neighbours go on', async (_, frame, reason) => {
  const rig = await startRig(configWith([A], everyProtocol));
  // This leaves whole packets in the buffers, for a parser that reads too far to find.
  rig.send(new Array(3).fill(tcp({ ...v4, payload: 9 })));
  const sent = rig.send([segment(1), frame, segment(2)]);
  expect(sent.map((each) => decode(each).inner.sourcePort)).toEqual([1, 2]);
  expect(rig.dropped()).toEqual({ [reason]: 1 });
});

test('a damaged frame is forwarded from its own bytes, or dropped by name', async () => {
  const rig = await startRig(configWith([A], { ...everyProtocol, ...coreAlone }));
  const seeds = [
    tcp({ ...v4, vlans: [1], ipOptions: [1] }),
    udp(v4),
    sctp(v6),
    tcp({ ...v6, extensions: ['hop-by-hop', 'fragment'] }),
  ];
  const edits = fc.array(fc.tuple(fc.nat(100), fc.nat(255)), { maxLength: 4 });
  const property = fc.property(fc.constantFrom(...seeds), edits, fc.nat(200), (seed, changes, length) => {
    const frame = Buffer.from(seed.subarray(0, length));
    for (const [at, byte] of changes) frame[at] = byte;
    for (const sent of rig.send(frame)) expect(frame.includes(sent.subarray(38))).toBe(true);
  });
  fc.assert(property, { seed: 1, numRuns: 5000 });
  expect(rig.counters().sent).toBeGreaterThan(500);
  expect(rig.dropped()).not.toHaveProperty('plugin-error');
});

import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { A, CLIENT, CLIENT6, configWith, range, startRig, V, V6 } from '../../dev/test/support/scenario.ts';
import { checksum } from '../../platform/packets-ip.ts';
import { definePlugin, NONE, parseAddress, Stage } from '../../runtime/api.ts';
import { decode, fragment, icmp as icmpFrame, tcp } from '../../testing/public.ts';
import { icmp } from './index.ts';

const A6 = '2001:db8:b::1';
const v4 = { from: CLIENT, to: V, df: true };
const v6 = { from: CLIENT6, to: V6 };
const carried = (frames) => frames.map((frame) => decode(frame).payload);
const packetsOf = (frames) => frames.map((frame) => frame.subarray(14));

/** Sends every fragment to A, whatever plugin would otherwise place it. */
function allToA() {
  let id: number;
  return definePlugin({
    name: 'all-to-a',
    control: ({ hooks }) =>
      hooks.plan.tap('all', (plan) => {
        id = plan.backendId(parseAddress(A));
      }),
    forward: ({ hooks }) =>
      hooks.rx.tap('all', (batch) => {
        for (let i = 0; i < batch.size; i++) batch.select(i, id);
      }),
  })();
}

describe('too-big', () => {
  test.each([
    ['gre', A, 1476],
    ['gre', A6, 1456],
    ['ipip', A, 1480],
    ['ipip', A6, 1460],
    ['gue', A, 1468],
    ['gue', A6, 1448],
    ['l2', A, 1500],
  ])('%s to %s carries %d bytes, and one more is answered', async (encap, backend, mtu) => {
    const rig = await startRig(configWith([backend], { vip: { encap } }));
    for (const flow of [v4, v6]) {
      expect(rig.send(tcp({ ...flow, length: mtu })).map((frame) => frame.length)).toEqual([1514]);
      const packet = tcp({ ...flow, length: mtu + 1 });
      expect(rig.send(packet).map((frame) => decode(frame))).toMatchObject([
        {
          source: flow.to,
          destination: flow.from,
          icmp: flow === v4 ? { type: 3, code: 4, mtu } : { type: 2, code: 0, mtu },
          payload: packet.subarray(14, 14 + (flow === v4 ? 548 : 1232)),
          checksumsValid: true,
        },
      ]);
    }
    expect(rig.dropped()).toEqual({ 'too-big': 2 });
  });

  test('has nothing of the 0xff bytes that its buffer held, and leaves by the route', async () => {
    const rig = await startRig(configWith([A]));
    const answers = () => {
      const sent = rig.send(
        [v4, v6].map((flow) => tcp({ ...flow, length: 1500, sourceMac: '02:00:00:00:00:77' })),
      );
      expect(sent.map((frame) => decode(frame))).toMatchObject(
        range(2).map(() => ({ destinationMac: '02:00:00:00:00:02', checksumsValid: true })),
      );
      // The IPv4 id is random, and the checksum covers it.
      sent[0].fill(0, 18, 20).fill(0, 24, 26);
      return sent;
    };
    const clean = answers();
    rig.send(range(8).map(() => Buffer.alloc(2000, 0xff)));
    expect(answers()).toEqual(clean);
  });

  test('answers each IPv6 fragment, and only the first of IPv4', async () => {
    const rig = await startRig(configWith([A], { plugins: [allToA()] }));
    const mtusFor = (flow) =>
      rig.send(fragment(tcp({ ...flow, length: 4000 }), 1500).slice(0, 2)).map((f) => decode(f).icmp.mtu);
    expect([mtusFor(v6), mtusFor(v4)]).toEqual([[1476, 1476], [1476]]);
  });

  test('never reports an IPv6 MTU under 1280', async () => {
    const rig = await startRig(configWith([A], { mtu: 1290 }));
    expect(decode(rig.send(tcp({ ...v6, length: 1281 }))[0]).icmp.mtu).toBe(1280);
    expect(rig.send(tcp({ ...v6, length: 1280 }))).toEqual([]);
  });

  test('never reports an IPv4 MTU under 68', async () => {
    const rig = await startRig(configWith([A], { mtu: 80 }));
    expect(decode(rig.send(tcp({ ...v4, length: 69 }))[0]).icmp.mtu).toBe(68);
    expect(rig.send(tcp({ ...v4, length: 68 }))).toEqual([]);
  });

  test('never comes from a group address, and only IPv6 answers a frame to a group', async () => {
    const rig = await startRig(configWith([A], { plugins: [allToA()] }));
    const answers = (flow, more) => rig.send(tcp({ ...flow, length: 1500, ...more })).length;
    expect([answers(v4, { to: '224.0.0.9' }), answers(v6, { to: 'ff0e::9' })]).toEqual([0, 0]);
    const flooded = { destinationMac: 'ff:ff:ff:ff:ff:ff' };
    expect([answers(v4, flooded), answers(v6, flooded)]).toEqual([0, 1]);
  });

  test('never answers an error, or a source that is no single host', async () => {
    const rig = await startRig(configWith([A]));
    const errors = [v4, v6].map((flow) => {
      const quote = tcp({ from: flow.to, to: flow.from, sourcePort: 80, length: 1500 });
      return icmpFrame({ ...flow, type: 'unreachable', quote, quoteLength: 1450 });
    });
    const frames = [
      ...errors,
      ...['224.0.0.1', '255.255.255.255', '0.0.0.0', '127.0.0.1'].map((from) =>
        tcp({ ...v4, from, length: 1500 }),
      ),
      ...['ff02::1', '::', '::1'].map((from) => tcp({ ...v6, from, length: 1500 })),
    ];
    expect(rig.send(frames)).toEqual([]);
    expect(rig.dropped()).toEqual({ 'too-big': frames.length });
  });

  test('keeps to its rate, which a reload can change', async () => {
    const limited = (tooBig) => configWith([A], { plugins: [icmp({ tooBig })] });
    const rig = await startRig(limited({ rate: 10, burst: 5 }));
    const answers = () => rig.send(range(20).map(() => tcp({ ...v4, length: 1500 }))).length;
    const after = (milliseconds) => rig.advance(milliseconds).length + answers();
    expect([0, 99, 1, 250, 50, 3_600_000].map(after)).toEqual([5, 0, 1, 2, 1, 5]);
    expect(rig.counters()).toMatchObject({ 'icmp.too-big-answered': 14, 'icmp.too-big-limited': 106 });
    await rig.reload(limited({ rate: 0 }));
    expect(after(1000)).toBe(0);
  });
});

describe('IPv4 without DF', () => {
  const free = { ...v4, df: false, id: 77 };

  test.each([
    ['gre', 1476],
    ['ipip', 1480],
    ['gue', 1468],
  ])('goes in pieces that fit %s', async (encap, mtu) => {
    const rig = await startRig(configWith([A], { vip: { encap } }));
    const packet = tcp({ ...free, length: 1500, vlans: [9] });
    const sent = rig.send(packet);
    expect(carried(sent)).toEqual(packetsOf(fragment(tcp({ ...free, length: 1500 }), mtu)));
    const [{ sourcePort }] = sent.map((frame) => decode(frame));
    for (const frame of sent) {
      expect(decode(frame)).toMatchObject({ destination: A, tunnel: encap, checksumsValid: true });
      expect(decode(frame).sourcePort).toBe(sourcePort);
    }
  });

  test('is cut as a router would, for any options, MTU and earlier cut', async () => {
    const option = fc.constantFrom([1], [0x94, 4, 0, 0], [7, 7, 4, 0, 0, 0, 0], [0x82, 3, 9]);
    const shape = fc.tuple(fc.array(option, { maxLength: 5 }), fc.integer({ min: 600, max: 9000 }));
    const plugins = [allToA()];
    const rig = await startRig(configWith([A], { plugins }));
    for (const mtu of [200, 577, 1500]) {
      await rig.reload(configWith([A], { mtu, plugins }));
      for (const [options, length] of fc.sample(shape, { seed: mtu, numRuns: 25 })) {
        for (const frame of fragment(tcp({ ...free, ipOptions: options.flat(), length }), 3000)) {
          expect(Buffer.concat(carried(rig.send(frame))).toString('hex')).toBe(
            Buffer.concat(packetsOf(fragment(frame, mtu - 24))).toString('hex'),
          );
        }
      }
    }
  });

  test('is dropped with an impossible option or offset', async () => {
    const rig = await startRig(configWith([A], { plugins: [allToA()] }));
    const pastTheEnd = tcp({ ...free, length: 1500 });
    pastTheEnd.writeUInt16BE(0x1fff, 20);
    pastTheEnd.writeUInt16BE(checksum(pastTheEnd.fill(0, 24, 26).subarray(14, 34)), 24);
    const bad = [
      [0x94, 0],
      [0x94, 9],
    ].map((ipOptions) => tcp({ ...free, ipOptions, length: 1500 }));
    expect(rig.send([pastTheEnd, ...bad])).toEqual([]);
    expect(rig.dropped()).toEqual({ 'bad-ip-header': 3 });
  });

  test('is dropped whole if the batch has no room for every piece', async () => {
    const crowd = definePlugin({
      name: 'crowd',
      forward(pipeline) {
        const filler = pipeline.dropReason('filler');
        pipeline.hooks.encap.tap({ name: 'crowd', stage: Stage.fit - 1 }, (batch) => {
          for (let n = 0, i = 0; n < 2046 && i !== NONE; n++) {
            i = batch.emit(60);
            batch.drop(i, filler);
          }
        });
      },
    });
    const rig = await startRig(configWith([A], { plugins: [crowd()] }));
    expect(rig.send(tcp({ ...free, length: 4000 }))).toEqual([]);
    expect(rig.dropped()).toEqual({ filler: 2046, 'no-buffer': 2 });
  });
});

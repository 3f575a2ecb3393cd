import { expect, test } from 'vitest';
import { A, configWith, segment, startRig } from '../../dev/test/support/scenario.ts';
import { definePlugin, HeaderBytes, NONE, Stage } from '../../runtime/api.ts';

const PROTOCOL = 253;
const OUTER = HeaderBytes.ethernet + HeaderBytes.ipv4;

/** Sets the size of its header in one tap, unless that is GRE's, and writes the header in another. */
const ownTunnel = (bytes, sizedAt, wrappedAt) =>
  definePlugin({
    name: 'own',
    forward({ hooks, batch, wrap }) {
      hooks.encap.tap({ name: 'own-size', stage: sizedAt }, () => {
        if (bytes !== HeaderBytes.gre) batch.tunnelBytes.fill(bytes, 0, batch.size);
      });
      hooks.encap.tap({ name: 'own-wrap', stage: wrappedAt }, () => {
        for (let i = 0; i < batch.size; i++) {
          const gap = wrap(i, PROTOCOL);
          if (gap !== NONE) batch.bytes.fill(0xee, gap, gap + bytes);
        }
      });
    },
  })();

const STAGES = [
  [0, 0],
  [0, Stage.fit + 1],
  [0, Stage.wrap],
  [0, Stage.wrap + 1],
  [Stage.wrap, Stage.wrap],
];
const sent = segment(1, 'A', { payload: 'hello' });

async function frameWith(encap, ...plugins) {
  return (await startRig(configWith([A], { vip: { encap, tableSize: 101 }, plugins }))).send(sent)[0];
}

/** A packet that was framed for layer 2 first has spent a hop, so its TTL and checksum are left out. */
const lasting = (packet) => packet.toString('hex', 0, 8) + packet.toString('hex', 12);

test.each(['gre', 'gue', 'ipip', 'l2'])(
  "a plugin's own tunnel is whole on a VIP with encap %s",
  async (encap) => {
    for (const bytes of [0, 12, 24]) {
      for (const stages of STAGES) {
        const frame = await frameWith(encap, ownTunnel(bytes, ...stages));
        expect(
          [frame[23], frame.toString('hex', OUTER, OUTER + bytes), lasting(frame.subarray(OUTER + bytes))],
          `${[bytes, stages]}`,
        ).toEqual([PROTOCOL, 'ee'.repeat(bytes), lasting(Buffer.from(sent).subarray(HeaderBytes.ethernet))]);
      }
    }
  },
);

test.each(['gue', 'ipip', 'l2'])(
  'a late plugin that sets no size leaves a frame of %s as it is',
  async (encap) => {
    expect(await frameWith(encap, ownTunnel(HeaderBytes.gre, 0, Stage.wrap))).toEqual(await frameWith(encap));
  },
);

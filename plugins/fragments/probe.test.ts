// A rig does not know of probes, so it stands for a peer of a version that only redirects.
import { expect, test } from 'vitest';
import { IpProtocol, parseAddress } from '../../runtime/api.ts';
import { decode, gre, udp } from '../../testing/public.ts';
import { config, FAMILIES, range, useRigs, VIP } from './fixtures.ts';
import { fragments } from './index.ts';
import { Liveness } from './liveness.ts';
import { fragmentProbe, noteOf, pingProbe, sourceThatReturns } from './probe.ts';

const start = useRigs();
const [OWN, PEER] = ['192.0.2.11', '192.0.2.12'];
const SOURCE = { 4: parseAddress(OWN), 6: parseAddress('2001:db8::11') };
const note = noteOf(SOURCE[4], 1, 0x01020304, 2);
const serviceAt = (family) => ({ address: parseAddress(VIP[family]), protocol: IpProtocol.udp });

/** What a peer with this list sends when it gets the packet from us. */
async function answerTo(packet: Buffer, peers: string[], hashSeed = 0) {
  const rig = await start(
    config({ source: [PEER, '2001:db8::12'], hashSeed, plugins: [fragments({ peers })] }),
  );
  const like = packet[0] >> 4 === 4 ? { from: OWN, to: VIP[4] } : { from: SOURCE[6].text, to: VIP[6] };
  const frame = Buffer.concat([udp(like).subarray(0, 14), packet]);
  const sent = rig.send(gre(frame, { from: OWN, to: PEER }));
  expect(sent).toHaveLength(1);
  expect(sent[0].subarray(-note.length)).toEqual(note);
  return decode(sent[0]);
}

test("a probe's data is pinned", () => {
  expect(note.toString('latin1', 0, 8)).toBe('maglev?\n');
  expect(note.toString('hex', 12)).toBe('00000001010203040000000200000000');
});

test.each(FAMILIES)(
  'a peer redirects an IPv%i probe back, though it lists 100 more balancers',
  async (family) => {
    const ours = [OWN, PEER].map(parseAddress);
    const theirs = [OWN, PEER, ...range(100).map((n) => `192.0.2.${100 + n}`)];
    for (const hashSeed of [0, 4_000_000_000]) {
      const from = sourceThatReturns(serviceAt(family), SOURCE[family], SOURCE[4], ours, hashSeed);
      const answer = await answerTo(fragmentProbe(from, serviceAt(family), note), theirs, hashSeed);
      expect(answer).toMatchObject({ source: PEER, destination: OWN });
    }
  },
);

test.each(FAMILIES)('a peer answers an IPv%i ping through the tunnel', async (family) => {
  const answer = await answerTo(pingProbe(SOURCE[family], serviceAt(family), note), [OWN, PEER]);
  expect(answer).toMatchObject({ source: VIP[family], destination: SOURCE[family].text });
});

function roundsUntilDown(liveness: Liveness, mustAnswer = true): number | undefined {
  return range(100).find(() => {
    liveness.hear('nothing', mustAnswer);
    return liveness.whyDown;
  });
}

test('a peer is down after 25 silent rounds, or when it refuses, and up with one answer', () => {
  const liveness = new Liveness();
  liveness.hear('answer', true);
  expect(roundsUntilDown(liveness)).toBe(24);
  liveness.hear('answer', true);
  expect(liveness.whyDown).toBeUndefined();
  liveness.hear('refusal', true);
  expect(liveness.whyDown).toMatch('stopping');
});

test('a peer that need not answer is down only if it has answered before', () => {
  const liveness = new Liveness();
  expect(roundsUntilDown(liveness, false)).toBeUndefined();
  liveness.hear('answer', false);
  expect(roundsUntilDown(liveness, false)).toBe(24);
});

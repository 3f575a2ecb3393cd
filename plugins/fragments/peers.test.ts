import { expect, test } from 'vitest';
import { config, datagram, destinations, range, useRigs } from './fixtures.ts';
import { fragments } from './index.ts';

const start = useRigs();

/** The peer that a balancer outside the list picks for each client. */
async function picks(peers: string[], clients: string[], hashSeed = 0) {
  const rig = await start(config({ hashSeed, plugins: [fragments({ peers })] }));
  const frames = clients.map(
    (from) => datagram(from.includes(':') ? 6 : 4, { from, payload: 1300 }).pieces[1],
  );
  return destinations(rig.send(frames));
}

// These come from a separate program written from README.md. A change would split datagrams in an upgrade.
test.each([
  [0, ['192.0.2.11', '192.0.2.12', '192.0.2.11', '2001:db8::11', '192.0.2.12', '192.0.2.11']],
  [4_000_000_000, ['192.0.2.12', '2001:db8::11', '192.0.2.12', '192.0.2.12', '192.0.2.11', '192.0.2.13']],
])('the choice of peer is pinned, with hashSeed %i', async (hashSeed, expected) => {
  const clients = [
    '192.0.2.100',
    '192.0.2.101',
    '192.0.2.102',
    '2001:db8:c::1',
    '2001:db8:c::2',
    '2001:db8:c::3',
  ];
  const peers = ['192.0.2.11', '192.0.2.12', '192.0.2.13', '2001:db8::11'];
  const respelt = ['2001:DB8:0::0011', '192.0.2.13', '192.0.2.11', ' 192.0.2.12', '192.0.2.13'];
  expect(await picks(peers, clients, hashSeed)).toEqual(expected);
  expect(await picks(respelt, clients, hashSeed)).toEqual(expected);
});

test('peers share the clients, and one that leaves moves only its own', async () => {
  const clients = range(500).map((n) => `10.0.${n >> 8}.${n & 255}`);
  const peers = range(5).map((n) => `192.0.2.${11 + n}`);
  const before = await picks(peers, clients);
  const after = await picks(peers.slice(1), clients);
  for (const peer of peers) expect(before.filter((each) => each === peer).length).toBeGreaterThan(70);
  expect(before.filter((peer, n) => peer !== after[n])).toEqual(before.filter((peer) => peer === peers[0]));
});

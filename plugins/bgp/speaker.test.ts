import { expect, test } from 'vitest';
import { parseAddress } from '../../runtime/api.ts';
import {
  KEEPALIVE,
  ManualClock,
  message,
  messagesIn,
  plainPolicy,
  recordingLog,
  routerOpen,
  routes,
} from './fixtures.ts';
import { Speaker } from './speaker.ts';

const local = parseAddress('10.0.0.2');
const bfd = { interval: 200, multiplier: 3, multihop: false };

function peer(address, { password, ...changes } = {}) {
  return {
    connection: { address: parseAddress(address), port: 179, hops: 1, ttlSecurity: false, password },
    session: { asn: 65001, routerId: 2, holdSeconds: 30, peerAsn: 65000 },
    policy: plainPolicy,
    nextHops: [],
    ...changes,
  };
}

function start(...peers) {
  const clock = new ManualClock();
  const [lines, connections, links] = [[], [], []];
  const connect = (_, events) => {
    const connection = { ...events, time: clock.now(), written: [], closed: false };
    connection.accept = () => {
      events.connected(local);
      events.data(Buffer.concat([routerOpen(), KEEPALIVE]));
      connection.written.length = 0;
    };
    connections.push(connection);
    return {
      write: (bytes) => connection.written.push(...messagesIn(bytes)) > 0,
      close: async () => Object.assign(connection, { closed: true }),
    };
  };
  const open = (_path, _settings, events) => {
    const link = { ...events, configure() {}, close: () => links.pop() };
    links.push(link);
    return link;
  };
  const world = { clock, log: recordingLog(lines), connect, siblingOf() {}, bfd: { open, stop() {} } };
  const speaker = new Speaker(world);
  speaker.update(peers, routes('203.0.113.10'));
  lines.length = 0;
  const waitForAttempt = () => {
    const [count, from] = [connections.length, clock.now()];
    while (connections.length === count) clock.advance(100);
    return connections.at(-1).time - from;
  };
  return { clock, speaker, lines, connections, links, waitForAttempt };
}

test.each([
  ['the connection', (attempt) => attempt.failed('refused'), 'refused'],
  [
    'our OPEN',
    (attempt) => {
      attempt.connected(local);
      attempt.data(Buffer.concat([routerOpen(), message(3, '0202')]));
    },
    'the peer sent: bad peer AS (2/2)',
  ],
])('a peer that refuses %s gets growing delays and one log line', (_, refuse, reason) => {
  const { speaker, lines, connections, waitForAttempt } = start(peer('10.0.0.1'));
  const delays = Array.from({ length: 10 }, () => {
    refuse(connections.at(-1));
    return waitForAttempt();
  });
  expect(delays).toEqual([100, 200, 400, 800, 1600, 3200, 6400, 12_800, 15_000, 15_000]);
  expect(speaker.peers()).toMatchObject([{ state: 'connect', sessions: 0, lastError: { message: reason } }]);
  expect(lines).toEqual([{ message: 'BGP session cannot start', peer: '10.0.0.1', reason }]);
});

test('a peer that refuses capabilities is tried once without them', () => {
  const { speaker, connections, waitForAttempt } = start(peer('10.0.0.1'));
  connections[0].connected(local);
  connections[0].data(message(3, '0204'));
  waitForAttempt();
  connections[1].connected(local);
  expect(connections[1].written).toEqual([message(1, '04 fde9 001e 00000002 00')]);
  connections[1].data(Buffer.concat([message(1, '04 fde8 005a 00000001 00'), KEEPALIVE]));
  expect(speaker.peers()).toMatchObject([{ state: 'established', routes: 1 }]);

  connections[1].failed('closed');
  waitForAttempt();
  connections[2].connected(local);
  expect(connections[2].written).toEqual([connections[0].written[0]]);
});

test('delays start short again only after a session that lasted', () => {
  const { clock, connections, waitForAttempt } = start(peer('10.0.0.1'));
  const delays = [0, 0, 0, 20_000].map((lifetime) => {
    connections.at(-1).accept();
    clock.advance(lifetime);
    connections.at(-1).failed('closed');
    return waitForAttempt();
  });
  expect(delays).toEqual([100, 200, 400, 100]);
});

test('a connection that gets no answer is given up', () => {
  const { speaker, connections, waitForAttempt } = start(peer('10.0.0.1'));
  expect(waitForAttempt()).toBe(5100);
  expect(connections[0].closed).toBe(true);
  expect(speaker.peers()[0].lastError.message).toMatch(/does not answer/);
});

test('a reload touches only the sessions that it must', () => {
  const { speaker, connections, clock } = start(...[1, 2, 3, 4].map((i) => peer(`10.0.1.${i}`)));
  for (const connection of connections) connection.accept();
  const peers = [
    peer('10.0.1.1', { bfd }),
    peer('10.0.1.2', { policy: { ...plainPolicy, med: 5 } }),
    peer('10.0.1.3', { password: 'new' }),
    peer('10.0.1.5'),
  ];
  speaker.update(peers, routes('203.0.113.10'));
  const [same, changed, reset, removed] = connections;
  expect([same.written, same.closed]).toEqual([[], false]);
  expect([changed.written.map((sent) => sent[18]), changed.closed]).toEqual([[2], false]);
  expect([reset.written, reset.closed]).toEqual([[message(3, '0606')], true]);
  expect([removed.written, removed.closed]).toEqual([[message(3, '0603')], true]);
  clock.advance(100);
  expect(speaker.peers().map(({ state }) => state)).toEqual([
    'established',
    'established',
    'connect',
    'connect',
  ]);
  expect(connections).toHaveLength(6);
});

test('a failed BFD path ends the session, and a shut-down one does not', () => {
  const { connections, links } = start(peer('10.0.0.1', { bfd }));
  connections[0].accept();
  links[0].changed({ state: 'down' });
  expect(connections[0].closed).toBe(false);
  links[0].changed({ state: 'down', failure: 'no packet for 600 ms' });
  expect(connections[0].written).toEqual([message(3, '060a')]);
});

test('BFD that cannot run shows in the status, leaves BGP up, and is tried again on a reload', () => {
  const { speaker, connections, links } = start(peer('10.0.0.1', { bfd }));
  connections[0].accept();
  links[0].broken('the port is taken');
  expect(speaker.peers()).toMatchObject([
    { state: 'established', bfd: 'down', lastError: { message: 'BFD cannot run: the port is taken' } },
  ]);
  speaker.update([peer('10.0.0.1', { bfd })], routes());
  links[0].changed({ state: 'up' });
  expect(speaker.peers()[0].bfd).toBe('up');
});

test('routes that no session can carry are warned about once, and a next hop for them resets the session', () => {
  const { speaker, connections, lines } = start(peer('10.0.0.1'));
  connections[0].accept();
  speaker.update([peer('10.0.0.1')], routes('2001:db8:f::1'));
  speaker.update([peer('10.0.0.1')], routes('2001:db8:f::2'));
  expect(lines.filter((line) => line.message.includes('IPv6 nextHop'))).toHaveLength(1);
  speaker.update([peer('10.0.0.1', { nextHops: [parseAddress('2001:db8::2')] })], routes('2001:db8:f::2'));
  expect(connections[0].written.at(-1)).toEqual(message(3, '0606'));
});

test('stopping sends Cease and leaves nothing behind', async () => {
  const { speaker, connections, clock, links } = start(peer('10.0.0.1', { bfd }), peer('10.0.0.3'));
  connections[0].accept();
  const stopped = speaker.stop();
  // BFD stays up until the Cease has been delivered.
  expect(links).toHaveLength(1);
  await stopped;
  expect(connections).toMatchObject([{ written: [message(3, '0602')], closed: true }, { closed: true }]);
  expect([clock.timers, links]).toEqual([0, []]);
});

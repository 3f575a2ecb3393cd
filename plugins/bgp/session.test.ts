import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { parseAddress } from '../../runtime/api.ts';
import {
  hex,
  KEEPALIVE,
  ManualClock,
  message,
  messagesIn,
  plainPolicy,
  routerOpen,
  routes,
} from './fixtures.ts';
import { Session } from './session.ts';

const hop4 = parseAddress('10.0.0.2');
const hop6 = parseAddress('2001:db8::2');

function start({ settings = {}, offer: changes = {} } = {}) {
  const clock = new ManualClock();
  const offer = { routes: routes(), policy: plainPolicy, nextHops: [hop4, hop6], ...changes };
  const wire = { written: [], ended: [], backlog: false };
  const host = {
    write(bytes) {
      wire.written.push(...messagesIn(bytes));
      return !wire.backlog;
    },
    established() {},
    ended: (why) => wire.ended.push(why),
  };
  const all = { asn: 65001, routerId: 0x0a000002, holdSeconds: 30, peerAsn: 65000, ...settings };
  const session = new Session(all, offer, host, clock);
  const announce = (...prefixes) => session.announce({ ...offer, routes: routes(...prefixes) });
  return { clock, session, wire, offer, announce, take: () => wire.written.splice(0) };
}

function established({ open = {}, ...options } = {}) {
  const started = start(options);
  started.session.receive(Buffer.concat([routerOpen(open), KEEPALIVE]));
  expect(started.session.state).toBe('established');
  started.take();
  return started;
}

const ORIGIN = '40 01 01 00';
const PATH = '40 02 06 02 01 0000fde9';
const NEXT_HOP = '40 03 04 0a000002';
const VIP = '20 cb00710a';
const length = (text) => hex(text).length.toString(16).padStart(4, '0');
const update = (withdrawn, attributes, reachable = '') =>
  message(2, `${length(withdrawn)} ${withdrawn} ${length(attributes)} ${attributes} ${reachable}`);

describe('opening', () => {
  test('our OPEN names both families, route refresh and our 4-byte AS, with AS_TRANS in the old field', () => {
    const { take } = start({ settings: { asn: 4200000001 } });
    const capabilities = '0104 00010001 0104 00020001 0200 4104 fa56ea01';
    expect(take()).toEqual([message(1, `04 5ba0 001e 0a000002 16 0214 ${capabilities}`)]);
  });

  test('no route leaves before the session is established, however the bytes are cut', () => {
    const { session, take } = start({ offer: { routes: routes('203.0.113.10'), nextHops: [hop4] } });
    take();
    for (const byte of routerOpen()) session.receive(Buffer.of(byte));
    expect(take()).toEqual([KEEPALIVE]);
    session.receive(KEEPALIVE);
    expect(take()).toEqual([update('', ORIGIN + PATH + NEXT_HOP, VIP), update('', '')]);
  });

  test.each([
    ['no capabilities', '00', [4]],
    ['unknown capabilities', '0a 0208 f000 0104 00020001', [6]],
    ['two-byte parameter lengths', 'ff ff 0009 02 0006 0104 00020001', [6]],
  ])('an OPEN with %s is accepted', (_, parameters, families) => {
    const { session } = start();
    session.receive(message(1, `04 fde8 005a 00000001 ${parameters}`));
    expect([session.state, session.families]).toEqual(['open-confirm', families]);
  });
});

describe('routes', () => {
  test('only changes are sent, and the new before the withdrawn', () => {
    const { announce, take, session } = established();
    announce('203.0.113.10', '203.0.113.11');
    take();
    announce('203.0.113.11', '198.18.0.0/15');
    expect(take()).toEqual([update('', ORIGIN + PATH + NEXT_HOP, '0f c612'), update(VIP, '')]);
    expect(session.routes).toBe(2);
  });

  test('a peer without 4-byte AS numbers gets AS_TRANS and AS4_PATH, and no LOCAL_PREF', () => {
    const { announce, take } = established({
      settings: { asn: 4200000001 },
      offer: { policy: { ...plainPolicy, prepend: 1 } },
      open: { fourByteAsn: false },
    });
    announce('203.0.113.10');
    const as4Path = 'c0 11 0a 02 02 fa56ea01 fa56ea01';
    expect(take()).toEqual([update('', `${ORIGIN} 40 02 06 02 02 5ba0 5ba0 ${NEXT_HOP} ${as4Path}`, VIP)]);
  });

  test('an internal peer gets LOCAL_PREF and an empty path, even with prepending', () => {
    const policy = { ...plainPolicy, prepend: 3 };
    const { announce, take } = established({ settings: { asn: 65000 }, offer: { policy } });
    announce('203.0.113.10');
    expect(take()).toEqual([update('', `${ORIGIN} 40 02 00 ${NEXT_HOP} 40 05 04 00000064`, VIP)]);
  });

  test('a family that the peer does not take is not sent', () => {
    const { announce, take, session } = established({ open: { families: [4] } });
    announce('2001:db8:f::10');
    expect([take(), session.routes]).toEqual([[], 0]);
  });

  test('10,000 routes fill their messages', () => {
    const { announce, take } = established();
    const numbers = Array.from({ length: 10_000 }, (_, i) => i);
    announce(...numbers.map((i) => `198.18.${i >> 8}.${i & 255}`));
    expect(take()).toHaveLength(13);
    announce(...numbers.map((i) => `2001:db8:f::${i.toString(16)}`));
    const messages = take();
    expect(messages).toHaveLength(13 + 43);
    expect(Math.max(...messages.map((one) => one.length))).toBeLessThanOrEqual(4096);
  });

  test('a burst of refresh requests gets one answer, for that family alone', () => {
    const { announce, take, session } = established();
    announce('203.0.113.10', '2001:db8:f::10');
    take();
    session.receive(Buffer.concat([...Array(50).fill(message(5, '00010001')), message(5, '00190046')]));
    expect(take()).toEqual([update('', ORIGIN + PATH + NEXT_HOP, VIP)]);
  });

  test('changes behind a backlog merge into one', () => {
    const { announce, take, session, wire } = established();
    wire.backlog = true;
    announce('203.0.113.10');
    take();
    for (let i = 0; i < 100; i++) announce(`198.18.0.${i}`);
    announce();
    expect(take()).toEqual([]);
    session.drained();
    expect(take()).toEqual([update(VIP, '')]);
  });
});

describe('timers', () => {
  test('keepalives go at a third of the lower hold time, and silence ends the session', () => {
    const { clock, take, wire } = established({ open: { holdSeconds: 9 } });
    clock.advance(8999);
    expect(take()).toEqual([KEEPALIVE, KEEPALIVE]);
    clock.advance(1);
    expect(take().at(-1)).toEqual(message(3, '0400'));
    expect([wire.ended, clock.timers]).toEqual([['we sent: hold timer expired (4/0)'], 0]);
  });

  test('a hold time of 0 runs no timer', () => {
    expect(established({ open: { holdSeconds: 0 } }).clock.timers).toBe(0);
  });

  test('a peer that never finishes its OPEN is dropped', () => {
    const { clock, session, wire } = start();
    for (const byte of routerOpen().subarray(0, 30)) {
      session.receive(Buffer.of(byte));
      clock.advance(1000);
    }
    expect(wire.ended).toEqual(['we sent: hold timer expired (4/0)']);
  });

  test('a peer that talks but never reads is dropped', () => {
    const { clock, session, wire, announce } = established();
    wire.backlog = true;
    announce('203.0.113.10');
    for (let i = 0; i < 6; i++) {
      session.receive(KEEPALIVE);
      clock.advance(10_000);
    }
    expect(wire.ended).toEqual(['we sent: send hold timer expired (8/0)']);
  });
});

describe('bad input', () => {
  const MARKER = 'ff'.repeat(16);

  test.each([
    ['another protocol', Buffer.from('SSH-2.0-OpenSSH_9.2p1\r\n'), '0101'],
    ['a length of 18', hex(`${MARKER} 0012 04`), '0102 0012'],
    ['a length of 4097', hex(`${MARKER} 1001 02`), '0102 1001'],
    ['a KEEPALIVE with a body', message(4, '00'), '0102 0014'],
    ['a short OPEN', message(1, '04'), '0102 0014'],
    ['an unknown type', message(9), '0103 09'],
    ['version 3', message(1, '03 fde8 005a 00000001 00'), '0201 0004'],
    ['another AS', routerOpen({ asn: 65002 }), '0202'],
    ['router ID 0', routerOpen({ routerId: 0 }), '0203'],
    ['an unknown parameter', message(1, '04 fde8 005a 00000001 02 0100'), '0204'],
    ['a hold time of 2', routerOpen({ holdSeconds: 2 }), '0206'],
    ['parameters past the end', message(1, '04 fde8 005a 00000001 05 0200'), '0200'],
    ['a capability past the end', message(1, '04 fde8 005a 00000001 04 0202 4104'), '0200'],
    [
      'no family of ours',
      message(1, '04 fde8 005a 00000001 08 0206 0104 00190046'),
      '0207 010400010001 010400020001',
    ],
    ['a KEEPALIVE before the OPEN', KEEPALIVE, '0501 04'],
    ['an UPDATE before the KEEPALIVE', Buffer.concat([routerOpen(), update('', '')]), '0502 02'],
  ])('%s gets its NOTIFICATION', (_, bytes, notification) => {
    const { session, take, wire } = start();
    session.receive(bytes);
    expect(take().at(-1)).toEqual(message(3, notification));
    expect(wire.ended).toHaveLength(1);
  });

  test.each([
    ['a second OPEN', routerOpen(), '0503 01'],
    ['withdrawals past the end', message(2, '0009 0000'), '0301'],
    ['attributes past the end', message(2, '0000 0009'), '0301'],
    ['an attribute past the end', update('', '40 01 09 00'), '0301'],
    ['MP_UNREACH_NLRI twice', update('', '80 0f 03 000201 80 0f 03 000201'), '0301'],
    ['an unknown well-known attribute', update('', '40 63 00', VIP), '0302 406300'],
    ['a bad ORIGIN on no route', update('', '40 01 01 07'), '0306 40010107'],
    ['an IPv6 next hop of 1 byte', update('', '80 0e 06 000201 01 00 00'), '0309 800e06 000201 01 00 00'],
    ['a transitive MP_UNREACH_NLRI', update('', 'c0 0f 03 000201'), '0309 c00f03 000201'],
    ['a cut MP_REACH_NLRI beside a route', update('', '80 0e 09 000201', VIP), '0301'],
    ['a well-known MED on no route', update('', '40 04 04 00000001'), '0304 400404 00000001'],
    [
      'a bad ORIGIN beside an empty MP_REACH_NLRI',
      update('', '80 0e 09 000101 04 0a000001 00 40 01 01 07'),
      '0306 40010107',
    ],
    ['a /33', update('', ORIGIN + PATH + NEXT_HOP, '21 cb00710a00'), '030a'],
    ['a cut withdrawal', update('20 cb00', ''), '030a'],
  ])('%s ends an established session', (_, bytes, notification) => {
    const { session, take } = established();
    session.receive(bytes);
    expect(take()).toEqual([message(3, notification)]);
  });

  test.each([
    ['good routes', update(VIP, ORIGIN + PATH + NEXT_HOP, '00')],
    ['a bad ORIGIN on a route', update('', `40 01 01 07 ${PATH} ${NEXT_HOP}`, VIP)],
    ['a route with no attributes', update('', '', VIP)],
    ['a good ORIGIN and then a bad one', update(VIP, `${ORIGIN} 40 01 01 07`)],
    ['an optional ATOMIC_AGGREGATE on no route', update(VIP, 'c0 06 00')],
    ['a well-known AGGREGATOR', update('', `${ORIGIN + PATH + NEXT_HOP} 40 07 08 0000fde8 0a000001`, VIP)],
    ['a bad LOCAL_PREF from another AS', update(VIP, '80 05 01 00')],
    ['an unknown optional attribute', update('', `${ORIGIN + PATH + NEXT_HOP} d0 63 0001 00`, VIP)],
  ])('%s leave the session up', (_, bytes) => {
    const { session, take, wire } = established();
    session.receive(bytes);
    expect([take(), wire.ended]).toEqual([[], []]);
  });

  test('a short LOCAL_PREF on no route ends a session inside our AS', () => {
    const { session, take } = established({ settings: { asn: 65000 } });
    session.receive(update('', '40 05 01 00'));
    expect(take()).toEqual([message(3, '0305 40050100')]);
  });

  test("a NOTIFICATION gets no answer, and the operator's text stays on one line", () => {
    const { session, take, wire } = established();
    session.receive(message(3, `0602 07 ${Buffer.from('new\nIOS').toString('hex')}`));
    expect([take(), wire.ended]).toEqual([[], ['the peer sent: administrative shutdown (6/2): "new\\nIOS"']]);
  });

  test('a damaged conversation never throws, and ends at most once', () => {
    const reach = `80 0e 1a 000201 10 ${'20'.repeat(16)} 00 20 20010db8`;
    const talk = Buffer.concat([
      routerOpen(),
      KEEPALIVE,
      update(VIP, ORIGIN + PATH + NEXT_HOP, VIP),
      update('', reach + ORIGIN + PATH),
      update('', `80 0f 08 000201 20 20010db8 ${ORIGIN} ${PATH}`),
      message(5, '00020001'),
      message(3, '0602 01 41'),
    ]);
    const edits = fc.array(fc.tuple(fc.nat(talk.length - 1), fc.nat(255)), { minLength: 1, maxLength: 4 });
    const survives = fc.property(edits, fc.nat(talk.length), (changes, cut) => {
      const bytes = Buffer.from(talk);
      for (const [at, byte] of changes) bytes[at] = byte;
      const { session, clock, wire } = start();
      session.receive(bytes.subarray(0, cut));
      session.receive(bytes.subarray(cut));
      clock.advance(100_000);
      return wire.ended.length <= 1 && clock.timers === 0;
    });
    fc.assert(survives, { seed: 4271, numRuns: 5000 });
  });
});

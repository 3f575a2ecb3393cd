// A step is a byte of control and what the router sends. The first step's control also picks our settings.
import assert from 'node:assert/strict';
import {
  hex,
  KEEPALIVE,
  ManualClock,
  message,
  plainPolicy,
  routerOpen,
  routes,
} from '../../../plugins/bgp/fixtures.ts';
import { MessageReader, MessageType } from '../../../plugins/bgp/message.ts';
import { checkUpdate } from '../../../plugins/bgp/received-update.ts';
import { Session } from '../../../plugins/bgp/session.ts';
import { parseAddress } from '../../../runtime/api.ts';
import { type Input, piecesOf, step, type Target } from '../target.ts';

enum Control {
  /** An index into `PAUSES`. */
  pause = 0x07,
  /** The router stops reading. */
  backlog = 0x08,
  otherRoutes = 0x10,
  internal = 0x20,
  ipv4Only = 0x40,
}
const PAUSES = [0, 0, 0, 0, 500, 9000, 29_000, 61_000];
const HOLD_SECONDS = 30;
const HEADER = 19;

const nextHops = ['10.0.0.2', '2001:db8::2'].map(parseAddress);
const tables = [routes('203.0.113.10', '2001:db8:f::10'), routes('203.0.113.0/24')];

/** Plays the router, whose bytes come in pieces of a size. Returns why the session ended, if it did. */
function play(input: Input, size: number): string | undefined {
  const [first = 0] = input[0];
  const clock = new ManualClock();
  const written = new MessageReader();
  const offer = {
    routes: tables[0],
    policy: plainPolicy,
    nextHops: nextHops.slice(0, first & Control.ipv4Only ? 1 : 2),
  };
  const asn = first & Control.internal ? 65000 : 4_200_000_001;
  let backlog = false;
  let ending: string | undefined;
  const session = new Session(
    { asn, routerId: 2, holdSeconds: HOLD_SECONDS, peerAsn: 65000 },
    offer,
    {
      write(bytes) {
        assert.equal(ending, undefined, 'it wrote after the end');
        // What we send must pass our own checks.
        assert.doesNotThrow(() => {
          for (const { type, body } of written.read(bytes))
            if (type === MessageType.update)
              checkUpdate(body, { asn, internal: asn === 65000, fourByteAsn: true });
        });
        return !backlog;
      },
      established() {},
      ended(why) {
        assert.equal(ending, undefined, 'it ended twice');
        ending = why;
      },
    },
    clock,
  );

  for (const bytes of input) {
    const [control = 0] = bytes;
    if (backlog && !(control & Control.backlog)) {
      backlog = false;
      session.drained();
    }
    backlog = (control & Control.backlog) !== 0;
    clock.advance(PAUSES[control & Control.pause]);
    session.announce({ ...offer, routes: tables[control & Control.otherRoutes ? 1 : 0] });
    for (const piece of piecesOf(bytes.subarray(1), size)) session.receive(piece);
  }
  const result = ending;
  clock.advance(2000 * HOLD_SECONDS);
  assert.equal(clock.timers, 0, 'a timer outlives the hold time');
  return result;
}

function update(withdrawn: string, attributes: string, reachable = ''): Buffer {
  const counted = (text: string): string => hex(text).length.toString(16).padStart(4, '0') + text;
  return message(MessageType.update, counted(withdrawn) + counted(attributes) + reachable);
}

const ATTRIBUTES =
  '40010100 4002060201 0000fde8 400304 0a000001 800404 00000001 c00804 00010002 d020000c 000000010000000200000003';
const NEXT_HOP6 = '20010db8000000000000000000000001';
const afterOpening = [
  update('18 0a0001', ATTRIBUTES, '20 0a000002 00'),
  update('', ATTRIBUTES),
  update('', `800e1a 000201 10 ${NEXT_HOP6} 00 20 20010db8 40010100`),
  update('', '800e0b 000101 04 0a000001 00 08 0a 800f08 000201 20 20010db8'),
  message(MessageType.routeRefresh, '00020001'),
  message(MessageType.notification, '0602 03 627965'),
];
const opens = [
  routerOpen(),
  routerOpen({ holdSeconds: 0, families: [6], fourByteAsn: false }),
  message(MessageType.open, '04 fde8 0003 00000001 00'),
  message(MessageType.open, '04 fde8 005a 00000002 ff ff 0009 02 0006 0104 00010001'),
];

export const target: Target = {
  seeds: [
    ...afterOpening.map((last) => [opens[0], KEEPALIVE, last]),
    ...opens.map((open) => [open, KEEPALIVE, afterOpening[1], KEEPALIVE]),
  ].map((messages) => messages.map((bytes) => step(0, bytes))),
  longest: 4200,
  repair(withControl) {
    const bytes = withControl.subarray(1);
    if (bytes.length < HEADER) return;
    bytes.fill(0xff, 0, 16).writeUInt16BE(bytes.length, 16);
    const body = bytes.subarray(HEADER);
    if (Math.random() < 0.5) return;
    if (bytes[HEADER - 1] === MessageType.open && body.length >= 12 && body[10] !== 0xff) {
      body[9] = body.length - 10;
      body[11] = body.length - 12;
    } else if (bytes[HEADER - 1] === MessageType.update && body.length >= 4 && body.readUInt16BE(0) === 0) {
      body.writeUInt16BE(body.length - 4, 2);
    }
  },
  run(input) {
    assert.equal(play(input, 17), play(input, 2 ** 16), 'the end depends on how TCP cuts the stream');
  },
};

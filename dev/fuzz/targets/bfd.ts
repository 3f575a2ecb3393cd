// A step is a byte of control and a datagram from the peer.
import assert from 'node:assert/strict';
import { type BfdPacket, decodeBfd, encodeBfd } from '../../../plugins/bgp/bfd/packet.ts';
import { BfdSession } from '../../../plugins/bgp/bfd/session.ts';
import { ManualClock } from '../../../plugins/bgp/fixtures.ts';
import { step, type Target } from '../target.ts';

enum Control {
  /** An index into `PAUSES`. */
  pause = 0x07,
  /** From this bit up: an index into `SETTINGS`. */
  settings = 0x08,
  shutDown = 0xff,
}
const PAUSES = [0, 0, 1, 40, 99, 310, 1000, 3100];
const SETTINGS = [
  { interval: 100, multiplier: 3 },
  { interval: 50, multiplier: 1 },
  { interval: 2000, multiplier: 255 },
];
const SHORTEST_INTERVAL = 0.75 * 50;
const LONGEST_INTERVAL = 2000;
/** A longer detection time is not waited out. */
const LONGEST_WAIT = 20_000;
const OURS = 7;

/** Node runs a timer at once if its delay is past 31 bits, or is not a number. */
class StrictClock extends ManualClock {
  override after(milliseconds: number, action: () => void): () => void {
    assert.ok(milliseconds >= 0 && milliseconds < 2 ** 31, `a timer of ${milliseconds} ms`);
    return super.after(milliseconds, action);
  }
}

function fromPeer(changes: Partial<BfdPacket>): Buffer {
  const flags = { diagnostic: 0, poll: false, final: false, demand: false };
  const timers = { multiplier: 3, desiredMinTx: 100, requiredMinRx: 100 };
  return encodeBfd({
    ...flags,
    ...timers,
    state: 'up',
    myDiscriminator: 9,
    yourDiscriminator: OURS,
    ...changes,
  });
}

const opening = [
  fromPeer({ state: 'down', yourDiscriminator: 0 }),
  fromPeer({ state: 'init' }),
  fromPeer({ final: true }),
];
const afterOpening: Partial<BfdPacket>[] = [
  { poll: true },
  { demand: true },
  { state: 'admin-down' },
  { requiredMinRx: 0 },
];

export const target: Target = {
  seeds: afterOpening.map((last) => [...opening, fromPeer(last)].map((bytes) => step(3, bytes))),
  longest: 257,
  repair(bytes) {
    bytes[1] = 0x20 | (bytes[1] & 0x1f);
    bytes[4] = bytes.length - 1;
  },
  run(input) {
    const clock = new StrictClock();
    clock.random = Math.random;
    let sent = 0;
    const send = (packet: BfdPacket): void => {
      assert.deepEqual(decodeBfd(encodeBfd(packet)), packet, 'we sent a packet that we would discard');
      assert.ok(!(packet.poll && packet.final), 'we sent poll and final together');
      sent++;
    };
    const session = new BfdSession(SETTINGS[0], OURS, { send, changed() {} }, clock);
    let detectionTime = 0;
    for (const bytes of input) {
      const [control = 0] = bytes;
      clock.advance(PAUSES[control & Control.pause]);
      if (control === Control.shutDown) session.shutDown();
      else session.configure(SETTINGS[Math.floor(control / Control.settings) % SETTINGS.length]);
      const packet = decodeBfd(bytes.subarray(1));
      if (!packet) continue;
      assert.deepEqual(decodeBfd(encodeBfd(packet)), packet, 'a packet changes when it is encoded again');
      session.receive(packet);
      detectionTime = packet.multiplier * Math.max(LONGEST_INTERVAL, packet.desiredMinTx);
    }
    if (detectionTime <= LONGEST_WAIT) {
      clock.advance(detectionTime);
      assert.match(session.state, /down/, 'the session outlives its detection time');
    }
    // A step may bring an answer to a poll, and two changes of state.
    assert.ok(sent <= 2 + 3 * input.length + clock.now() / SHORTEST_INTERVAL, 'the peer made us flood it');
    session.stop();
    assert.equal(clock.timers, 0, 'a timer outlives the session');
  },
};

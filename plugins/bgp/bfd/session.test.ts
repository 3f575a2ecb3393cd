import fc from 'fast-check';
import { expect, test } from 'vitest';
import { hex, ManualClock } from '../fixtures.ts';
import { decodeBfd, encodeBfd } from './packet.ts';
import { BfdSession } from './session.ts';

const fromRouter = {
  diagnostic: 0,
  state: 'up',
  poll: false,
  final: false,
  demand: false,
  multiplier: 3,
  myDiscriminator: 9,
  yourDiscriminator: 7,
  desiredMinTx: 100,
  requiredMinRx: 100,
};

function start(settings = { interval: 200, multiplier: 3 }) {
  const clock = new ManualClock();
  const sent = [];
  const failures = [];
  const host = {
    send: (packet) => sent.push({ ...decodeBfd(encodeBfd(packet)), time: clock.now() }),
    changed: ({ failure }) => failure && failures.push(failure),
  };
  const session = new BfdSession(settings, 7, host, clock);
  const hear = (changes = {}) => session.receive({ ...fromRouter, ...changes });
  /** The times of our packets while the router keeps talking. */
  const timesDuring = (milliseconds, changes = {}) => {
    const from = clock.now();
    sent.length = 0;
    for (let passed = 0; passed < milliseconds; passed += 50) {
      hear(changes);
      clock.advance(50);
    }
    return sent.map(({ time }) => time - from);
  };
  return { clock, session, sent, failures, hear, timesDuring };
}

function up(settings) {
  const started = start(settings);
  started.hear({ state: 'init' });
  started.hear({ final: true });
  started.hear();
  return started;
}

test('a session that is down sends once a second', () => {
  const { clock, sent } = start();
  clock.advance(2500);
  expect(sent.map(({ time }) => time)).toEqual([0, 1000, 2000]);
  expect(encodeBfd(sent[0])).toEqual(hex('20 40 03 18 00000007 00000000 000f4240 00030d40 00000000'));
});

test.each([
  [['down'], 'init'],
  [['init'], 'up'],
  [['up'], 'down'],
  [['down', 'down'], 'init'],
  [['down', 'init'], 'up'],
  [['down', 'up'], 'up'],
  [['down', 'admin-down'], 'down'],
  [['init', 'init'], 'up'],
  [['init', 'down'], 'down'],
])('hearing %j leads to %s', (states, expected) => {
  const { session, hear, sent } = start();
  for (const state of states) hear({ state });
  expect([session.state, sent.at(-1).state]).toEqual([expected, expected]);
});

test('coming up polls for the fast interval until the router confirms it', () => {
  const { hear, sent, timesDuring } = start();
  hear({ state: 'init' });
  expect(timesDuring(400)).toEqual([200, 400]);
  expect(sent.at(-1)).toMatchObject({ poll: true, desiredMinTx: 200, yourDiscriminator: 9 });
  timesDuring(200, { final: true });
  expect(sent.at(-1).poll).toBe(false);
});

test('a poll is answered at once, without the poll bit', () => {
  const { hear, sent } = start();
  hear({ state: 'init', poll: true });
  expect(sent.at(-1)).toMatchObject({ final: true, poll: false, time: 0 });
});

test("silence for the router's multiplier times the slower interval is a failure", () => {
  const { clock, session, sent, failures } = up();
  clock.advance(599);
  expect(session.state).toBe('up');
  clock.advance(1);
  expect(failures).toEqual(['no packet for 600 ms']);
  expect(sent.at(-1)).toMatchObject({
    state: 'down',
    diagnostic: 1,
    yourDiscriminator: 0,
    desiredMinTx: 1000,
  });
});

test("the router's Down is a failure, and its AdminDown is not", () => {
  const [failed, shut] = [up(), up()];
  failed.hear({ state: 'down' });
  shut.hear({ state: 'admin-down' });
  expect([failed.failures.length, shut.failures.length, shut.session.state]).toEqual([1, 0, 'down']);
});

test('we send no faster than the router takes, and not at all if it asks so', () => {
  expect(up().timesDuring(1000, { requiredMinRx: 500 })).toEqual([500, 1000]);
  expect(up().timesDuring(1000, { requiredMinRx: 0 })).toEqual([]);
  expect(up().timesDuring(1000, { demand: true })).toEqual([]);
});

test('jitter takes up to a quarter off the interval, and at least a tenth when one loss is fatal', () => {
  const { clock, timesDuring } = up();
  clock.random = () => 0;
  expect(timesDuring(500)).toEqual([200, 350, 500]);
  expect(up({ interval: 200, multiplier: 1 }).timesDuring(400)).toEqual([180, 360]);
});

test('a longer interval waits for the router to confirm it', () => {
  const { session, timesDuring, sent } = up();
  session.configure({ interval: 500, multiplier: 3 });
  expect(timesDuring(400)).toEqual([200, 400]);
  expect(sent.at(-1)).toMatchObject({ poll: true, desiredMinTx: 500, requiredMinRx: 500 });
  expect(timesDuring(1000, { final: true })).toEqual([500, 1000]);
});

test('a shorter interval does not shorten detection until the router confirms it', () => {
  const { session, clock, hear } = up();
  session.configure({ interval: 100, multiplier: 3 });
  hear();
  clock.advance(599);
  expect(session.state).toBe('up');
  hear({ final: true });
  clock.advance(300);
  expect(session.state).toBe('down');
});

test('a longer interval lengthens detection at once, since the router may obey it at once', () => {
  const { session, clock } = up();
  session.configure({ interval: 500, multiplier: 3 });
  clock.advance(1499);
  expect(session.state).toBe('up');
  clock.advance(1);
  expect(session.state).toBe('down');
});

test('a second answer to one poll does not confirm the next change', () => {
  const { session, hear, timesDuring, sent } = up();
  session.configure({ interval: 250, multiplier: 3 });
  session.configure({ interval: 1000, multiplier: 3 });
  hear({ final: true });
  hear({ final: true });
  expect(timesDuring(500)).toEqual([250, 500]);
  expect(sent.at(-1)).toMatchObject({ poll: true, desiredMinTx: 1000 });
});

test('the slow interval of a session that goes down is polled for too', () => {
  const { hear, sent, timesDuring } = up();
  hear({ state: 'admin-down' });
  expect(sent.at(-1)).toMatchObject({ state: 'down', poll: true, desiredMinTx: 1000 });
  timesDuring(1000, { state: 'admin-down', final: true });
  expect(sent.at(-1)).toMatchObject({ state: 'down', poll: false });
});

test("a shutdown lasts for the router's detection time, and keeps to the pace that the router asks for", () => {
  const { session, timesDuring } = up({ interval: 2000, multiplier: 5 });
  expect(session.shutDown()).toBe(10_000);
  expect(timesDuring(6000, { state: 'down', requiredMinRx: 3000 })).toEqual([3000, 6000]);
});

test('after a shutdown we say AdminDown, whatever we hear', () => {
  const { session, sent, timesDuring, failures } = up();
  session.shutDown();
  expect(timesDuring(2000, { state: 'down' })).toEqual([1000, 2000]);
  expect([sent.at(-1), failures]).toMatchObject([{ state: 'admin-down', diagnostic: 7 }, []]);
});

test.each([
  ['version 0', 0, 0x00],
  ['the multipoint bit', 1, 0xc1],
  ['authentication', 1, 0xc4],
  ['a multiplier of 0', 2, 0],
  ['a short length', 3, 23],
  ['a length past the end', 3, 25],
  ['no discriminator of its own', 7, 0],
  ['Up and none of ours', 11, 0],
])('a packet with %s is discarded', (_, at, byte) => {
  const bytes = encodeBfd(fromRouter);
  expect(decodeBfd(bytes)).toEqual(fromRouter);
  bytes[at] = byte;
  expect(decodeBfd(bytes)).toBeUndefined();
});

test('no run of packets throws, or makes us send more than answers and our own pace', () => {
  const edits = fc.array(fc.tuple(fc.nat(23), fc.nat(255)), { maxLength: 6 });
  const calm = fc.property(fc.array(fc.tuple(edits, fc.integer({ min: 20, max: 24 }))), (packets) => {
    const { session, clock, sent } = start();
    for (const [changes, length] of packets) {
      const bytes = encodeBfd({ ...fromRouter, state: 'init' });
      for (const [at, byte] of changes) bytes[at] = byte;
      const packet = decodeBfd(bytes.subarray(0, length));
      if (packet) session.receive(packet);
      clock.advance(100);
    }
    return sent.length <= 1 + 3 * packets.length;
  });
  fc.assert(calm, { seed: 5880, numRuns: 1000 });
});

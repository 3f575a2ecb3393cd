import { expect, test } from 'vitest';
import { flowHash, lookupTable } from '../../test/support/model.ts';
import { Oracle, TABLE_SIZE } from './oracle.ts';

const [A, B] = ['198.51.100.1', '198.51.100.2'];
const BOTH = { [A]: 1, [B]: 1 };
const PACKET = { from: '192.0.2.1', to: '203.0.113.10', protocol: 'udp', sourcePort: 1, port: 80 };
const slots = lookupTable(
  [A, B].map((address) => ({ address, weight: 1 })),
  TABLE_SIZE,
);
const OWN = slots[flowHash(PACKET, '5-tuple', 0) % TABLE_SIZE];
const OTHER = OWN === A ? B : A;
const DRAINED = { ...BOTH, [OWN]: 0 };

/** An oracle with one flow. `roll` ends a period in which the flow went through these balancers. */
function setUp() {
  const clock = { now: 0 };
  const oracle = new Oracle(['lb1', 'lb2'], BOTH, () => clock.now);
  oracle.opened(0, PACKET);
  const roll = (via, report = {}, settled = ['lb1', 'lb2']) => {
    const paths = { inPeriod: new Set(via), inRollCall: new Set(via.slice(-1)) };
    const judged = oracle.judge({ id: 0, backend: OWN, ...report }, paths);
    oracle.endPeriod(settled);
    return judged.wrong ?? judged.verdict;
  };
  return { oracle, roll, clock };
}

test('a new flow must get the backend that the mapping gives, and a covered one must not break', () => {
  expect(setUp().roll(['lb1'], { backend: OTHER })).toBe(`the mapping gives ${OWN}`);
  expect(setUp().roll(['lb1'], { broken: 'ECONNRESET' })).toBe('ECONNRESET');
});

test.each([
  ['a move', () => {}, ['lb2'], 'covered'],
  ['a drain', ({ oracle }) => oracle.pushed(DRAINED), ['lb1'], 'covered'],
  ['both', ({ oracle }) => oracle.pushed(DRAINED), ['lb1', 'lb2'], 'both'],
  [
    'a move while another backend fails',
    ({ oracle }) => oracle.backendChanged(OTHER, false),
    ['lb2'],
    'covered',
  ],
  ['the failure of its backend', ({ oracle }) => oracle.backendChanged(OWN, false), ['lb1'], 'failed'],
  ['the removal of its backend', ({ oracle }) => oracle.pushed({ [OTHER]: 1 }), ['lb1'], 'removed'],
])('the verdict on %s', (_, change, via, verdict) => {
  const scene = setUp();
  scene.roll(['lb1']);
  change(scene);
  expect(scene.roll(via)).toBe(verdict);
});

test.each([
  ['with its state file', ({ oracle }) => oracle.started('lb1', { hasFlows: true }), 'covered'],
  ['without it', ({ oracle }) => oracle.started('lb1', { hasFlows: false }), 'both'],
  ['past the timeout', ({ clock }) => Object.assign(clock, { now: 120_000 }), 'both'],
])('a drained flow that meets its balancer again %s', (_, change, verdict) => {
  const scene = setUp();
  scene.roll(['lb1']);
  scene.oracle.pushed(DRAINED);
  scene.roll(['lb1']);
  change(scene);
  expect(scene.roll(['lb1'])).toBe(verdict);
});

test('a balancer that was away may still have a config that the others have left', () => {
  const { oracle, roll } = setUp();
  roll(['lb1']);
  for (const config of [DRAINED, BOTH]) {
    oracle.pushed(config);
    roll(['lb1'], {}, ['lb1']);
  }
  expect(roll(['lb2'])).toBe('behind');
});

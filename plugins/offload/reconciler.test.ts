// The order of a reconciler's steps, and faults that a real switch will not show on demand.
import { expect, test } from 'vitest';
import { logTo } from '../../platform/log.ts';
import { parseAddress } from '../../runtime/api.ts';
import { Refusal } from './driver.ts';
import { DEFAULT_TABLES } from './eligibility.ts';
import { SwitchReconciler } from './reconciler.ts';

const address = parseAddress('203.0.113.10');
const entries = { host: 1, ecmp: 509, tunnel: 3 };
const held = { address: address.text, entries, whole: true, packets: 0, bytes: 0 };
const assign = (id, ready = true) => [{ name: 'www', program: { id, address, entries }, ready }];

function setUp() {
  const events = [];
  const state = { lease: 'free', holdings: new Map(), votes: [] };
  const world = { now: 0, assigned: assign(1), elsewhere: undefined, backstop: address };
  const driver = {
    read: async () => ({ ...state, holdings: new Map(state.holdings) }),
    vote: async () => {},
    claim: async () => void Object.assign(state, { lease: 'ours' }),
    install: async ({ id }) => void (events.push(`install ${id}`) && state.holdings.set(id, held)),
    remove: async (id) => void (events.push(`remove ${id}`) && state.holdings.delete(id)),
    release: async () => void Object.assign(state, { lease: 'free' }),
    close() {},
  };
  const reconciler = new SwitchReconciler(
    { tables: DEFAULT_TABLES } as never,
    {
      log: logTo(() => {}),
      now: () => world.now,
      times: () => ({ lease: 10_000, settleTime: 5000, learnTime: 30_000 }),
      connect: async () => driver,
      assigned: () => world.assigned,
      backstop: () => world.backstop,
      elsewhere: () => world.elsewhere,
      announce: (addresses) => events.push(addresses.length > 0 ? 'announce' : 'withdraw'),
      expose() {},
    } as never,
  );
  const step = async () => {
    await reconciler.step();
    return events.splice(0);
  };
  return { reconciler, state, world, driver, step };
}

test('rules go in before their route, and outlast it by the settle time', async () => {
  const { world, step } = setUp();
  expect(await step()).toEqual(['install 1', 'announce']);
  world.assigned = assign(2);
  expect(await step()).toEqual(['withdraw']);
  world.now = 4999;
  expect(await step()).toEqual([]);
  world.now = 5000;
  expect(await step()).toEqual(['remove 1', 'install 2', 'announce']);
});

test('after a restart, rules that are right are adopted and stale ones removed', async () => {
  const { state, world, step } = setUp();
  state.holdings.set(1, held).set(9, { ...held, address: '203.0.113.99' });
  expect(await step()).toEqual(['announce']);
  world.now = 5000;
  expect(await step()).toEqual(['remove 9']);
});

test.each([
  ['its own flows disagree', ({ world }) => Object.assign(world, { assigned: assign(1, false) })],
  ['another balancer has not agreed', ({ state }) => state.votes.push(new Set([1]), new Set([2]))],
  ['another switch has the VIP', ({ world }) => Object.assign(world, { elsewhere: 'sw2' })],
  ['another controller has the lease', ({ state }) => Object.assign(state, { lease: 'theirs' })],
])('nothing is placed while %s', async (_, arrange) => {
  const rig = setUp();
  arrange(rig);
  expect(await rig.step()).toEqual([]);
  expect(rig.reconciler.error).toBeUndefined();
});

test('the loser of a race for the lease follows', async () => {
  const { reconciler, state, driver, step } = setUp();
  driver.claim = async () => {
    state.lease = 'theirs';
    throw new Refusal('taken');
  };
  expect([await step(), reconciler.leading, reconciler.error]).toEqual([[], false, undefined]);
});

test.each([
  ['loses the lease', ({ state }) => Object.assign(state, { lease: 'theirs' })],
  ['stops forwarding', ({ world }) => Object.assign(world, { backstop: undefined })],
  [
    'cannot reach the switch',
    ({ driver }) => Object.assign(driver, { read: () => Promise.reject(new Error('gone')) }),
  ],
])('a leader that %s withdraws its routes and leaves the rules', async (_, arrange) => {
  const rig = setUp();
  await rig.step();
  arrange(rig);
  expect(await rig.step()).toEqual(['withdraw']);
});

test('a VIP that changes while its rules go in is not announced', async () => {
  const { world, driver, step } = setUp();
  const { install } = driver;
  driver.install = (program) => {
    world.assigned = assign(2, false);
    return install(program);
  };
  expect(await step()).toEqual(['install 1']);
});

test('a refusal shows, and is tried again after a lease', async () => {
  const { reconciler, world, driver, step } = setUp();
  const { install } = driver;
  driver.install = () => Promise.reject(new Refusal('full'));
  await step();
  driver.install = install;
  expect([await step(), reconciler.obstacles.get(1)]).toEqual([[], 'full']);
  world.now = 10_000;
  expect(await step()).toEqual(['install 1', 'announce']);
});

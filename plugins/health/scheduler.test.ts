import { expect, test } from 'vitest';
import { Scheduler } from './scheduler.ts';

function setUp({ count = 1, concurrency = 1000, random = () => 0.5, ...timing } = {}) {
  const clock = { now: 0 };
  const scheduler = new Scheduler({ now: () => clock.now, random, concurrency: () => concurrency });
  const check = { interval: 1000, timeout: 300, jitter: 100, rise: 2, fall: 3, ...timing };
  const targets = (...keys) => new Map(keys.map((key) => [`${key}`, { key, check }]));
  scheduler.setTargets(targets(...Array(count).keys()));
  const at = (time) => {
    clock.now = time;
    return scheduler.advance();
  };
  /** Gives the next run this result. Returns when it started, and the state after it. */
  const next = (passed) => {
    for (; ; at(clock.now + 10)) {
      const [probe] = scheduler.start(1);
      if (probe) return { changed: scheduler.finish(probe, passed), time: clock.now, up: probe.up };
    }
  };
  return { scheduler, targets, at, next };
}

test.each([
  ['the first pass decides at once', '+', '+'],
  ['the first failure decides at once', '-', '-'],
  ['a pass ends a streak of failures', '+--+--', '++++++'],
  ['fall failures in a row take it down', '+----', '+++--'],
  ['rise passes in a row bring it up', '-+-++', '----+'],
  ['a run with no result counts for nothing', '?+--?-', '?++++-'],
])('%s', (_, results, states) => {
  const { next } = setUp();
  const meaning = { '+': true, '-': false, '?': undefined };
  expect(Array.from(results, (result) => next(meaning[result]).up)).toEqual(
    Array.from(states, (state) => meaning[state]),
  );
});

test('only a change of state is reported', () => {
  const { next } = setUp({ fall: 1 });
  expect([true, true, false, false].map((passed) => next(passed).changed)).toEqual([
    true,
    false,
    true,
    false,
  ]);
});

test.each([
  [0, [0, 500, 1400, 2300]],
  [0.5, [0, 1000, 2000, 3000]],
  [0.999, [0, 1500, 2600, 3700]],
])('with random %d, runs start at %j', (random, times) => {
  const { next } = setUp({ random: () => random });
  expect(times.map(() => next(true).time)).toEqual(times);
});

test('a run is late at its timeout, and the next never overlaps it', () => {
  const { scheduler, at } = setUp({ interval: 100 });
  const [probe] = scheduler.start(9);
  expect(at(290)).toEqual([]);
  expect(scheduler.start(9)).toEqual([]);
  expect(at(300)).toEqual([probe]);
  scheduler.finish(probe, false);
  at(310);
  expect(scheduler.start(9)).toEqual([probe]);
});

test('past the concurrency, runs wait without using up their timeout, and new targets go first', () => {
  const { scheduler, targets, at } = setUp({ count: 3, concurrency: 1 });
  for (let i = 0; i < 3; i++) scheduler.finish(scheduler.start(9)[0], true);
  at(1000);
  const [running, ...rest] = scheduler.start(9);
  expect(rest).toEqual([]);
  scheduler.setTargets(targets(0, 1, 2, 'new'));
  expect(at(9000)).toEqual([running]);
  scheduler.finish(running, false);
  expect(scheduler.start(9)).toMatchObject([{ target: { key: 'new' } }]);
  expect(at(9290)).toEqual([]);
});

test('a removed target is abandoned, and a kept one keeps its state and turn', () => {
  const { scheduler, targets, at, next } = setUp({ count: 3 });
  next(false);
  const [running] = scheduler.start(1);
  expect(scheduler.setTargets(targets(0))).toEqual([running]);
  expect(scheduler.finish(running, true)).toBe(false);
  expect(at(990)).toEqual([]);
  expect(scheduler.start(9)).toEqual([]);
  expect(next(true)).toEqual({ changed: false, time: 1000, up: false });
});

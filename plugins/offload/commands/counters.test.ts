// Balancers are played from a script here, for exact figures and for faults at exact moments.
import { expect, test } from 'vitest';
import { measureRates } from './counters.ts';

/** Each sample is the uptime, the software's bytes, and what the offload plugin says of the VIP. */
function balancer(port, ...samples) {
  const json = async () => {
    const [uptimeSeconds, bytes, place] = samples.shift();
    return {
      uptimeSeconds,
      vips: [{ name: 'www', bytes }],
      offload: place && { vips: [{ name: 'www', ...place }] },
    };
  };
  return { url: new URL(`http://127.0.0.1:${port}`), json };
}

const on = (name, packets) => ({
  state: 'offloaded',
  assigned: name,
  switch: name,
  packets,
  bytes: 114 * packets,
});
const unreachable = { state: 'software', assigned: 'a' };
const rateAt = async (...clients) => (await measureRates(clients, 1)).get('www');

test('balancers add up, each by its own clock, and once', async () => {
  const first = balancer(1, [100, 500], [200, 10_500]);
  const second = balancer(2, [0, 0, { state: 'software' }], [400, 10_000, { state: 'software' }]);
  expect(await rateAt(first, second, first)).toBe(1000);
});

test("a switch's count is taken once, without Ethernet headers", async () => {
  const watching = (port) => balancer(port, [0, 0, on('a', 5)], [100, 100, on('a', 105)]);
  expect(
    await rateAt(watching(1), watching(2), balancer(3, [0, 0, unreachable], [100, 0, unreachable])),
  ).toBe(816);
});

test.each([
  ['moves', on('a', 5), on('b', 50)],
  ['gets new rules', on('a', 50), on('a', 5)],
  ['leaves its switch', on('a', 5), { state: 'software' }],
  ['is on a switch out of reach', unreachable, unreachable],
])('the rate of a VIP that %s is unknown, not zero', async (_, before, after) => {
  expect(await rateAt(balancer(1, [0, 0, before], [100, 0, after]))).toBeUndefined();
});

test('a restart or a reset spoils the measurement', async () => {
  await expect(rateAt(balancer(1, [100, 0], [1, 50]))).rejects.toThrow('restarted between');
  await expect(rateAt(balancer(1, [0, 50], [100, 0]))).rejects.toThrow('reset the counters of "www"');
  await expect(rateAt(balancer(1, ['x', 0]))).rejects.toThrow('sent no VIP counters');
});

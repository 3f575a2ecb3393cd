import fc from 'fast-check';
import { createRig, ethernet, ip, sctp, tcp, udp } from 'maglev-lb/testing';
import { describe, expect, test } from 'vitest';
import { backendFor, CLIENT, CLIENT6, range, startRig, V, V6 } from '../../dev/test/support/scenario.ts';
import { parseAddress, parsePrefix, prefixContains } from '../../runtime/api.ts';

/** Gives each VIP a backend of its own, so that the wire shows which one matched. */
function configOf(vips, rest = {}) {
  const names = Object.keys(vips);
  const backendOf = (name) => `10.0.${names.indexOf(name) >> 8}.${names.indexOf(name) & 255}`;
  return {
    ...rest,
    pools: Object.fromEntries(names.map((name) => [name, { backends: [backendOf(name)] }])),
    vips: Object.fromEntries(names.map((name) => [name, { ...vips[name], pools: [name], tableSize: 101 }])),
  };
}

async function matcherFor(vips, rest?) {
  const rig = await startRig(configOf(vips, rest));
  const match = (to, port = 80, build = tcp) => {
    const backend = backendFor(rig, build({ from: to.includes(':') ? CLIENT6 : CLIENT, to, port }));
    const bytes = backend?.split('.').map(Number);
    return bytes && Object.keys(vips)[256 * bytes[2] + bytes[3]];
  };
  return { rig, match };
}

test.each([V, V6])('%s with another port or protocol is counted, and reaches no backend', async (address) => {
  const { rig, match } = await matcherFor({ www: { address, port: 80, protocol: 'tcp' } });
  expect(match(address)).toBe('www');
  const esp = (options) => ip({ ...options, protocol: 50, payload: 20 });
  for (const other of [
    match(address, 81),
    match(address, 80, udp),
    match(address, 80, sctp),
    match(address, 80, esp),
  ]) {
    expect(other).toBeUndefined();
  }
  expect(rig.dropped()).toEqual({ 'no-service': 4 });
});

test("the host's own traffic is told from a VIP's", async () => {
  const { rig, match } = await matcherFor({ www: { address: V, port: 80 } });
  expect([match('203.0.113.11'), match(V6)]).toEqual([undefined, undefined]);
  rig.send(ethernet({ etherType: 0x0806, payload: 28 }));
  expect(rig.dropped()).toEqual({ 'no-vip': 2, 'not-ip': 1 });
});

test('the longest prefix wins, then the fewest ports, then the fewest protocols', async () => {
  const { match } = await matcherFor({
    wide: { address: '203.0.0.0/16', port: 'all', protocol: ['tcp', 'udp', 'sctp'] },
    wideUdp: { address: '203.0.0.0/16', port: 'all', protocol: 'udp' },
    net: { address: '203.0.113.0/24', port: 80 },
    span: { address: V, port: '1-1000' },
    list: { address: V, port: [80, 443, '8000-8010'] },
    one: { address: V, port: 443 },
    net6: { address: '2001:db8:f::/61', port: 'all' },
    one6: { address: V6, port: 80 },
  });
  expect([443, 80, 8000, 8010, 1, 1000, 1001, 0, 65_535].map((port) => match(V, port)).join()).toBe(
    'one,list,list,list,span,span,wide,wide,wide',
  );
  expect([match('203.0.113.255'), match('203.0.114.0'), match('203.1.0.0')]).toEqual([
    'net',
    'wide',
    undefined,
  ]);
  expect([match(V, 80, udp), match(V, 80, sctp)]).toEqual(['wideUdp', 'wide']);
  expect([match(V6), match(V6, 81), match('2001:db8:f:7::1'), match('2001:db8:f:8::')]).toEqual([
    'one6',
    'net6',
    'net6',
    undefined,
  ]);
});

test.each([
  [{ address: V, port: 80 }, { address: `${V}/32`, port: '80' }, 'tcp port 80'],
  [{ address: V, port: '80-90' }, { address: V, port: '85-95' }, 'tcp port 85'],
  [
    { address: V6, port: [53, 80], protocol: 'udp' },
    { address: V6.toUpperCase(), port: [53, 54], protocol: 'UDP' },
    'udp port 53',
  ],
])('two VIPs that cannot be told apart are an error', async (a, b, service) => {
  await expect(createRig(configOf({ a, b }))).rejects.toThrow(
    `vips.b: it cannot be told from VIP "a": both take ${service}`,
  );
});

test('every one of 3,000 VIPs gets its own packets', async () => {
  const addressOf = (i) => (i % 2 ? `198.18.${i >> 8}.${i & 255}` : `2001:db8:${i.toString(16)}::1`);
  const { match } = await matcherFor(
    Object.fromEntries(range(3000).map((i) => [`v${i}`, { address: addressOf(i), port: 1 + (i % 7) }])),
  );
  for (const i of range(100).map((n) => 29 * n)) expect(match(addressOf(i), 1 + (i % 7))).toBe(`v${i}`);
});

test('it agrees with a search of every VIP', async () => {
  const vip = fc.record({
    address: fc.constantFrom('0.0.0.0/0', '203.0.113.0/24', '203.0.113.8/30', '203.0.113.9', V),
    first: fc.integer({ min: 1, max: 20 }),
  });
  const property = fc.asyncProperty(fc.array(vip, { minLength: 1, maxLength: 12 }), async (list) => {
    // Each has its own number of ports, so there are no ties.
    const vips = list.map(({ address, first }, i) => ({
      name: `v${i}`,
      prefix: parsePrefix(address),
      first,
      last: first + i,
    }));
    const { match } = await matcherFor(
      Object.fromEntries(vips.map((v) => [v.name, { address: v.prefix.text, port: `${v.first}-${v.last}` }])),
    );
    const ranked = vips.toSorted((a, b) => b.prefix.length - a.prefix.length);
    for (const to of ['203.0.113.9', V, '203.0.113.12', '203.0.114.1']) {
      for (const port of range(33, 1)) {
        const best = ranked.find(
          (v) => prefixContains(v.prefix, parseAddress(to)) && port >= v.first && port <= v.last,
        );
        expect(match(to, port)).toBe(best?.name);
      }
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 25 });
});

describe('prefix groups', () => {
  const prefixGroups = {
    edge: { prefixes: ['198.18.0.0/15', '100.64.0.0/16'], suffixBits: 8 },
    core: { prefixes: ['198.19.0.0/16'], suffixBits: 4 },
    six: { prefixes: ['2001:db8:100::/40'], suffixBits: 40 },
  };
  const vips = {
    edge7: { prefixGroup: 'edge', suffix: '0.0.0.7', port: 80 },
    edge9: { prefixGroup: 'edge', suffix: '0.0.0.9', port: [80, 81] },
    edge1x9: { prefixGroup: 'edge', suffix: '0.0.1.9', suffixBits: 10, port: 80 },
    core7: { prefixGroup: 'core', suffix: '0.0.0.7', port: 80 },
    six7: { prefixGroup: 'six', suffix: '::1:0:7', port: 80 },
    exact: { address: '198.18.5.7', port: 80 },
    all: { address: '198.0.0.0/8', port: 80 },
  };

  test('serve the address of any cluster of the class', async () => {
    const { match } = await matcherFor(vips, { prefixGroups });
    expect(['198.18.0.7', '198.18.222.7', '100.64.3.7'].map((to) => match(to))).toEqual([
      'edge7',
      'edge7',
      'edge7',
    ]);
    expect(['2001:db8:1aa:5::ff01:0:7', '2001:db8:1aa:5::2:0:7'].map((to) => match(to))).toEqual([
      'six7',
      undefined,
    ]);
  });

  test('the longest prefix picks the class, and a miss does not fall back', async () => {
    const { match } = await matcherFor(vips, { prefixGroups });
    expect(['198.19.0.23', '198.19.0.9', '198.18.5.7', '198.20.0.9'].map((to) => match(to))).toEqual([
      'core7',
      undefined,
      'exact',
      'all',
    ]);
  });

  test('the longest suffix that takes the port wins', async () => {
    const { match } = await matcherFor(vips, { prefixGroups });
    expect([match('198.18.5.9'), match('198.18.6.9'), match('198.18.5.9', 81)]).toEqual([
      'edge1x9',
      'edge9',
      'edge9',
    ]);
  });
});

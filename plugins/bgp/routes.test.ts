import { expect, test } from 'vitest';
import { parseAddress, parsePrefix } from '../../runtime/api.ts';
import { routes } from './fixtures.ts';
import { RouteTable } from './routes.ts';

const healthy = { members: [{}], fallback: false, pending: false };
const dead = { members: [] };

function vip(prefix, state = {}) {
  return { config: { match: { kind: 'prefix', prefix: parsePrefix(prefix) } }, ...healthy, ...state };
}

function suffixVip(group, suffix, bits) {
  const match = {
    kind: 'suffix',
    group: { prefixes: [parsePrefix(group)] },
    suffix: parseAddress(suffix),
    bits,
  };
  return { config: { match }, ...healthy };
}

function announced(vips, { aggregates = [], ownPrefixes = [], previous = routes() } = {}) {
  const table = new RouteTable({
    aggregates: aggregates.map(parsePrefix),
    ownPrefixes: ownPrefixes.map(parsePrefix),
  });
  return [...table.serving(vips, previous).keys()];
}

test('two VIPs on one address are announced while either can serve', () => {
  const address = '203.0.113.10/32';
  expect(announced([vip(address), vip(address, dead)])).toEqual([address]);
  expect(announced([vip(address, dead), vip(address)])).toEqual([address]);
  expect(announced([vip(address, dead), vip(address, dead)])).toEqual([]);
});

test('a VIP with only a fallback is announced, and a CIDR VIP as its prefix', () => {
  expect(announced([vip('2001:db8:f::/48', { ...dead, fallback: true })])).toEqual(['2001:db8:f::/48']);
});

test('a VIP before its first health round keeps its route but gets no new one', () => {
  const vips = [vip('203.0.113.10', { pending: true })];
  expect(announced(vips)).toEqual([]);
  expect(announced(vips, { previous: routes('203.0.113.10') })).toEqual(['203.0.113.10/32']);
});

test('an aggregate stands for the VIPs inside it while any can serve', () => {
  const aggregates = ['203.0.113.0/25', '198.18.0.0/24'];
  const vips = [vip('203.0.113.1', dead), vip('203.0.113.127'), vip('203.0.113.128'), vip('198.18.0.0/16')];
  expect(announced(vips, { aggregates })).toEqual(['203.0.113.0/25', '203.0.113.128/32', '198.18.0.0/16']);
  expect(announced([vip('203.0.113.1', dead)], { aggregates })).toEqual([]);
});

test("a suffix VIP gets a host route in each of this cluster's prefixes that its group holds", () => {
  const ownPrefixes = ['198.18.1.0/24', '198.18.4.0/22', '198.19.1.0/24', '2001:db8:1::/64'];
  const routesOf = (...match) => announced([suffixVip(...match)], { ownPrefixes });
  expect(routesOf('198.18.0.0/16', '0.0.0.7', 8)).toEqual(['198.18.1.7/32', '198.18.4.7/32']);
  expect(routesOf('198.18.0.0/16', '0.0.2.7', 10)).toEqual(['198.18.6.7/32']);
  expect(routesOf('2001:db8::/32', '::1:7', 20)).toEqual(['2001:db8:1::1:7/128']);
});

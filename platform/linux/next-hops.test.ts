import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { type Remote, remote, UNPRIVILEGED } from '../../dev/test/support/linux-remote.ts';
import { createNetwork, type Host, type Network } from '../../lab/namespace.ts';

const MAC = { a: '02:00:00:00:00:0a', b: '02:00:00:00:00:0b', other: '02:00:00:00:00:ff' };

let network: Network;
let lb: Host;
let a: Host;
let b: Host;
let onLb: Remote;

const bridge = () => ({ host: lb, name: 'eth0', addresses: ['10.0.0.1/24', 'fd00::1/64'] });

beforeEach(async () => {
  network = await createNetwork();
  [lb, a, b] = ['lb', 'a', 'b'].map((name) => network.host(name));
  const router = (host, n) => [
    { host: lb, name: `to-${host.name}`, bridge: 'eth0' },
    {
      host,
      name: 'eth0',
      mac: MAC[host.name],
      addresses: [`10.0.0.${n}/24`, `fd00::${n}/64`, `fe80::${n}/64`],
    },
  ];
  await network.apply({
    hosts: [lb, a, b],
    sysctls: [[a, { 'net.ipv4.conf.all.arp_notify': 1, 'net.ipv6.conf.default.ndisc_notify': 1 }]],
    bridges: [{ ...bridge(), mac: '02:00:00:00:00:01' }],
    links: [router(a, 2), router(b, 3)],
  });
});
afterEach(() => network.close());

async function follow(destinations, wrapper = []) {
  onLb = remote(lb, wrapper);
  await onLb((s, destinations) => {
    s.hops = new s.NextHops('eth0', s.log);
    s.show = (mac) => mac && Buffer.from(mac).toString('hex').match(/../g).join(':');
    s.changes = 0;
    s.hops.onChange(() => s.changes++);
    s.hops.onLink((link) => Object.assign(s, { link }));
    s.hops.want(destinations.map(s.parseAddress));
    return s.hops.settled(20_000);
  }, destinations);
}

const macs = (...list) =>
  onLb((s, list) => list.map((one) => s.show(s.hops.macFor(s.parseAddress(one)))), list);
const eventually = (check) => vi.waitFor(check, 20_000);
const expectMacs = (expected) =>
  eventually(async () => expect(await macs(...Object.keys(expected))).toEqual(Object.values(expected)));
const neighbour = (address) => lb.ip(`neighbour show ${address} nud all`);

describe('resolving', () => {
  test.each([
    ['with', []],
    ['without', UNPRIVILEGED],
  ])('finds gateways and hosts that nobody has spoken to, %s privileges', async (_, wrapper) => {
    await lb.ip('route add default via 10.0.0.2', 'route add ::/0 via fe80::2 dev eth0');
    const destinations = ['198.51.100.1', '2001:db8::1', '10.0.0.3', 'fd00::3'];
    await follow(destinations, wrapper);
    expect(await macs(...destinations)).toEqual([MAC.a, MAC.a, MAC.b, MAC.b]);
    const onLink = await onLb(
      (s, list) => list.map((one) => s.show(s.hops.onLinkMac(s.parseAddress(one)))),
      destinations,
    );
    expect(onLink).toEqual([null, null, MAC.b, MAC.b]);
    expect(await onLb((s) => s.warnings)).toEqual([]);
  });

  test('stops waiting for a destination that never answers', async () => {
    await follow([]);
    await onLb((s) => {
      s.hops.want([s.parseAddress('10.0.0.99')]);
      return s.hops.settled(100);
    });
    expect(await macs('10.0.0.99', '198.51.100.1')).toEqual([null, null]);
  });

  test("follows a change of the gateway's MAC", async () => {
    await lb.sysctl({ 'net.ipv4.neigh.eth0.locktime': 0 });
    await lb.ip('route add default via 10.0.0.2', 'route add ::/0 via fd00::2');
    await follow(['198.51.100.1', '2001:db8::1']);
    const before = await onLb((s) => s.changes);
    await a.ip(`link set eth0 address ${MAC.other}`);
    await expectMacs({ '198.51.100.1': MAC.other, '2001:db8::1': MAC.other });
    await eventually(async () => expect(await onLb((s) => s.changes)).toBeGreaterThan(before));
  });

  test('finds out a change of MAC that was never announced', async () => {
    const quick = { base_reachable_time_ms: 100, delay_first_probe_time: 0, retrans_time_ms: 50 };
    await lb.sysctl(
      Object.fromEntries(Object.entries(quick).map(([key, n]) => [`net.ipv4.neigh.eth0.${key}`, n])),
    );
    await b.ip('neighbour replace 10.0.0.1 dev eth0 lladdr 02:00:00:00:00:01');
    await follow(['10.0.0.3']);
    await b.ip(`link set eth0 address ${MAC.other}`);
    await expectMacs({ '10.0.0.3': MAC.other });
  });

  test('keeps the last MAC of a neighbour that failed or was removed, and tells of no change', async () => {
    await lb.sysctl({ 'net.ipv4.neigh.eth0.retrans_time_ms': 50 });
    await lb.ip('route add default via 10.0.0.3');
    await follow(['198.51.100.1']);
    const before = await onLb((s) => s.changes);
    await b.ip('link set eth0 arp off');
    await lb.ip(
      'neighbour flush dev eth0',
      'route add default via 10.0.0.3 metric 9',
      'route add blackhole 10.9.0.0/16',
    );
    await eventually(async () => expect(await neighbour('10.0.0.3')).toContain('FAILED'));
    expect(await macs('198.51.100.1', '10.0.0.3')).toEqual([MAC.b, MAC.b]);
    expect(await onLb((s) => s.changes)).toBe(before);
  });

  test('leaves permanent and externally learnt entries as they are', async () => {
    await lb.ip(
      `neighbour add 10.0.0.2 dev eth0 lladdr ${MAC.other} nud permanent`,
      `neighbour add 10.0.0.4 dev eth0 lladdr ${MAC.other} nud stale extern_learn`,
    );
    await follow(['10.0.0.2', '10.0.0.4', '10.0.0.3']);
    expect(await macs('10.0.0.2', '10.0.0.4')).toEqual([MAC.other, MAC.other]);
    expect(await neighbour('10.0.0.2')).toContain('PERMANENT');
    expect(await neighbour('10.0.0.4')).toContain('extern_learn');
  });
});

describe('routes', () => {
  test('picks the main table, then the longest prefix, then the lowest metric', async () => {
    await follow([]);
    await lb.ip(
      'route add 198.51.100.0/24 via 10.0.0.3 metric 20',
      'route add 198.51.100.0/24 via 10.0.0.2 metric 10',
      'route add 198.51.100.128/25 via 10.0.0.3 metric 30',
      'route add 198.51.100.1 via 10.0.0.3 table 1000',
      'route add default via 10.0.0.3 table 1000',
      'route add 2001:db8::/33 via fd00::2',
      'route add 10.1.0.0/16 via inet6 fe80::2 dev eth0',
      'route add 10.2.0.0/16 dev lo',
      'route add 10.0.0.3 dev eth0',
    );
    await expectMacs({
      '198.51.100.1': MAC.a,
      '198.51.100.129': MAC.b,
      '203.0.113.1': MAC.b,
      '10.1.0.1': MAC.a,
      '2001:db8:7fff::1': MAC.a,
      '2001:db8:8000::1': null,
    });
    const picture = () =>
      onLb((s) =>
        s.hops
          .routes()
          .map(({ prefix, mac }) => `${prefix.text} ${s.show(mac)}`)
          .sort(),
      );
    await eventually(async () =>
      expect(await picture()).toEqual([
        `0.0.0.0/0 ${MAC.b}`,
        '10.0.0.0/24 undefined',
        `10.0.0.2/32 ${MAC.a}`,
        `10.0.0.3/32 ${MAC.b}`,
        `10.1.0.0/16 ${MAC.a}`,
        `198.51.100.0/24 ${MAC.a}`,
        `198.51.100.128/25 ${MAC.b}`,
        `2001:db8::/33 ${MAC.a}`,
        'fd00::/64 undefined',
        `fd00::2/128 ${MAC.a}`,
      ]),
    );
    await lb.ip('route del 198.51.100.0/24 metric 10');
    await expectMacs({ '198.51.100.1': MAC.b });
    await lb.ip('route replace blackhole 2001:db8::/33');
    await expectMacs({ '2001:db8::1': null });
  });

  test.each([
    ['198.51.100.', '0.0.0.0/0', '10.0.0.'],
    ['2001:db8::', '::/0', 'fd00::'],
  ])('spreads %s* over paths by weight, and leaves out a dead one', async (base, everything, link) => {
    await lb.sysctl({ 'net.ipv4.neigh.eth0.retrans_time_ms': 50, 'net.ipv6.neigh.eth0.retrans_time_ms': 50 });
    await lb.ip(
      `route add ${everything} nexthop via ${link}2 weight 3 nexthop via ${link}3 nexthop via ${link}9`,
    );
    const destinations = Array.from({ length: 250 }, (_, i) => `${base}${i}`);
    await follow(destinations);
    const kinds = async () => [...new Set(await macs(...destinations))].sort();
    await eventually(async () => expect(await kinds()).toEqual([MAC.a, MAC.b]));
    const spread = await macs(...destinations);
    expect(spread.filter((mac) => mac === MAC.a).length / 250).toBeCloseTo(0.75, 0.8);

    await b.ip('link set eth0 arp off', `address del ${link}3/${link.includes(':') ? 64 : 24} dev eth0`);
    await lb.ip(`neighbour del ${link}3 dev eth0`);
    await eventually(async () => expect(await kinds()).toEqual([MAC.a]));
    await b.ip('link set eth0 arp on', `address add ${link}3/${link.includes(':') ? 64 : 24} dev eth0`);
    await eventually(async () => expect(await macs(...destinations)).toEqual(spread));
  });

  test('follows nexthop objects and their groups', async () => {
    await lb.sysctl({ 'net.ipv4.nexthop_compat_mode': 0 });
    await lb.ip(
      'nexthop add id 1 via 10.0.0.2 dev eth0',
      'nexthop add id 2 group 1',
      'route add default nhid 2',
    );
    await follow(['198.51.100.1']);
    expect(await macs('198.51.100.1')).toEqual([MAC.a]);
    await lb.ip('nexthop replace id 1 via fe80::3 dev eth0');
    await expectMacs({ '198.51.100.1': MAC.b });
    await lb.ip('nexthop del id 1');
    await expectMacs({ '198.51.100.1': null });
  });

  test('sees the routes go that the kernel removes in silence', async () => {
    await lb.ip('route add default via 10.0.0.2');
    await follow(['198.51.100.1']);
    await lb.ip('address del 10.0.0.1/24 dev eth0');
    await expectMacs({ '198.51.100.1': null });
  });

  test('catches up after more events than its sockets hold', async () => {
    await follow(['10.0.0.2']);
    const flood = Array.from({ length: 8000 }, (_, i) => [
      `route add 10.8.${i >> 8}.${i & 255} via 10.0.0.2`,
      `neighbour replace 10.0.0.9 dev eth0 lladdr ${i & 1 ? MAC.a : MAC.b}`,
    ]).flat();
    const last = [
      `neighbour replace 10.0.0.9 dev eth0 lladdr ${MAC.other}`,
      'route add default via 10.0.0.3',
    ];
    // The process reads no events while it waits for the command.
    await onLb(
      (s, input) => void s.execFileSync('ip', ['-batch', '-'], { input }),
      [...flood, ...last, ''].join('\n'),
    );
    await expectMacs({ '10.0.0.9': MAC.other, '10.8.31.63': MAC.a, '198.51.100.1': MAC.b });
  });
});

describe('the interface', () => {
  const expectLink = (fields) =>
    eventually(async () => expect(await onLb((s) => s.link)).toMatchObject(fields));

  test('is followed through changes, and when it is made anew', async () => {
    await lb.ip('route add default via 10.0.0.2');
    await follow(['198.51.100.1']);
    await lb.ip('link set eth0 mtu 1400');
    await expectLink({ up: true, mtu: 1400 });
    await lb.ip('link del eth0');
    await expectLink({ up: false });
    await expectMacs({ '198.51.100.1': null });
    await network.addBridge(bridge());
    await lb.ip('link set to-b master eth0', 'route add default via 10.0.0.3');
    await expectLink({ up: true, mtu: 1500 });
    await expectMacs({ '198.51.100.1': MAC.b });
  });

  test('is described with its usable addresses, primary first', async () => {
    await a.ip(
      'address add 10.0.0.20/24 dev eth0',
      'address add 10.5.0.1 peer 10.5.0.2 dev eth0',
      'address add 169.254.0.2/16 dev eth0 scope link',
      'address add fd00::20/64 dev eth0 nodad preferred_lft 0',
    );
    const onA = remote(a);
    const read = () =>
      onA((s) => {
        const link = s.readInterface('eth0');
        return { ...link, mac: [...link.mac], addresses: link.addresses.map(({ text }) => text) };
      });
    expect(await read()).toMatchObject({
      mac: [2, 0, 0, 0, 0, 10],
      mtu: 1500,
      up: true,
      gro: false,
      addresses: ['10.0.0.2', '10.5.0.1', 'fd00::2', '10.0.0.20', 'fd00::20'],
    });
    await a.exec(['ethtool', '-K', 'eth0', 'gro', 'on']);
    await lb.ip('link set to-a down');
    expect(await read()).toMatchObject({ up: false, gro: true });
    for (const name of ['eth9', 'eth0:1', '', 'a-name-that-is-far-too-long']) {
      await expect(onA((s, name) => s.readInterface(name), name)).rejects.toMatchObject({
        name: 'UserError',
        message: expect.stringMatching(/Use one of: lo, .*eth0/),
      });
    }
  });
});

// One session carries both families, and the other family's next hop follows the interface's addresses.
import { expect, onTestFinished, test } from 'vitest';
import { createNetwork } from '../../lab/namespace.ts';
import { eventually, startBalancer, startBird } from './support/bgp.ts';

const vips = { www: '203.0.113.10', six: '2001:db8:f::10' };

async function start({ addresses, peer, prepare = [], served = vips }) {
  const network = await createNetwork();
  onTestFinished(() => network.close());
  const [router, lb] = await network.addHosts('router', 'lb');
  await network.apply({
    links: [
      [
        { host: router, name: 'eth0', addresses: ['192.0.2.1/24', '2001:db8::1/64'] },
        { host: lb, name: 'eth0', addresses },
      ],
    ],
    ip: [[lb, 'link show eth0', ...prepare]],
  });
  const birdc = await startBird(
    network,
    router,
    `router id 192.0.2.1;
    protocol device {}
    protocol bgp lb {
      passive; error wait time 1, 1;
      local as 65000; neighbor ${addresses[0].split('/')[0]} as 65001;
      ipv4 { import all; export none; };
      ipv6 { import all; export none; };
    }`,
  );
  const options = { asn: 65001, peers: [{ address: peer, asn: 65000 }] };
  const balancer = await startBalancer(network, lb, ['192.0.2.11'], options, served);
  const nextHopOf = async (vip) => {
    const family = vip.includes(':') ? 6 : 4;
    return /BGP\.next_hop: (\S+)/.exec(await birdc(`show route all table master${family}`))?.[1];
  };
  return {
    lb,
    birdc,
    balancer,
    options,
    expectNextHop: (vip, hop) => eventually(async () => expect(await nextHopOf(vip)).toBe(hop)),
    expectPeer: (status) => eventually(async () => expect(await balancer.peers()).toMatchObject([status])),
  };
}

test('over IPv4, an IPv6 address is followed from its late arrival to its removal, in one session', async () => {
  const { lb, balancer, expectNextHop, expectPeer } = await start({
    addresses: ['192.0.2.11/24'],
    peer: '192.0.2.1',
  });
  await expectNextHop(vips.www, '192.0.2.11');
  await expectPeer({ families: [4], routes: 1 });
  await eventually(() => expect(balancer.log()).toContain('no BGP session carries our IPv6 routes'));

  for (const [change, hop] of [
    ['add 2001:db8::a/64 dev eth0 nodad', '2001:db8::a'],
    ['add 2001:db8::b/64 dev eth0 nodad', '2001:db8::a'],
    ['change 2001:db8::a/64 dev eth0 nodad preferred_lft 0', '2001:db8::b'],
    ['del 2001:db8::b/64 dev eth0', '2001:db8::a'],
    ['del 2001:db8::a/64 dev eth0', undefined],
  ]) {
    await lb.ip(`address ${change}`);
    await expectNextHop(vips.six, hop);
  }

  // The router has ::1, so that address never leaves the tentative state. The other does, after a second.
  await lb.exec(['sh', '-c', 'echo 1 > /proc/sys/net/ipv6/conf/eth0/accept_dad']);
  await lb.ip('address add 2001:db8::c/64 dev eth0');
  await lb.ip('address add 2001:db8::1/64 dev eth0');
  await expectNextHop(vips.six, '2001:db8::c');
  expect(balancer.logged('our next hop has changed').map(({ to }) => to)).not.toContain('2001:db8::1');
  await expectPeer({ sessions: 1, families: [4, 6], routes: 2 });
});

test("neither a deprecated address nor a VIP's is chosen while there is another", async () => {
  const { expectNextHop } = await start({
    addresses: ['192.0.2.11/24', '2001:db8::11/64'],
    peer: '192.0.2.1',
    // The kernel lists the newest first.
    prepare: [
      `address add ${vips.six}/128 dev eth0 nodad`,
      'address add 2001:db8::dead/64 dev eth0 nodad preferred_lft 0',
    ],
  });
  await expectNextHop(vips.six, '2001:db8::11');
});

test('over IPv6, the router ID comes from the whole address, and an IPv4 address is followed', async () => {
  const { lb, birdc, expectNextHop, expectPeer } = await start({
    addresses: ['2001:db8::5054:ff:fe12:3456/64'],
    peer: '2001:db8::1',
  });
  await expectNextHop(vips.six, '2001:db8::5054:ff:fe12:3456');
  const [, firstByte] = /Neighbor ID: +(\d+)\./.exec(await birdc('show protocols all lb'));
  expect(Number(firstByte)).toBeLessThan(224);

  for (const [changes, hop] of [
    [['add 192.0.2.11/24'], '192.0.2.11'],
    [['del 192.0.2.11/24', 'add 192.0.2.12/24'], '192.0.2.12'],
    [['del 192.0.2.12/24'], undefined],
  ]) {
    for (const change of changes) await lb.ip(`address ${change} dev eth0`);
    await expectNextHop(vips.www, hop);
  }
  await expectPeer({ sessions: 1, families: [6], routes: 1 });
});

test('a late address resets no session until a VIP needs its family', async () => {
  const { lb, balancer, options, expectNextHop, expectPeer } = await start({
    addresses: ['192.0.2.11/24'],
    peer: '192.0.2.1',
    served: { www: vips.www },
  });
  await expectNextHop(vips.www, '192.0.2.11');
  await lb.ip('address add 2001:db8::11/64 dev eth0 nodad');
  await eventually(() => expect(balancer.logged('our next hop has changed')).toHaveLength(1));
  await expectPeer({ state: 'established', sessions: 1 });
  await balancer.reload(options, vips);
  await expectNextHop(vips.six, '2001:db8::11');
});

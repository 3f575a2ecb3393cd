import { afterEach, beforeEach, expect, test } from 'vitest';
import { type Remote, remote, UNPRIVILEGED } from '../../dev/test/support/linux-remote.ts';
import { createNetwork, type Host, type Network } from '../../lab/namespace.ts';

const VIPS = ['203.0.113.10', '2001:db8:f::10'];

let network: Network;
let lb: Host;
let router: Host;

beforeEach(async () => {
  network = await createNetwork();
  [lb, router] = ['lb', 'router'].map((name) => network.host(name));
  await network.apply({
    hosts: [lb, router],
    links: [
      [
        { host: lb, name: 'eth0', addresses: ['10.0.0.1/24', 'fd00::1/64'] },
        { host: router, name: 'eth0', addresses: ['10.0.0.2/24', 'fd00::2/64'] },
      ],
    ],
    ip: [[router, 'route add default via 10.0.0.1', 'route add ::/0 via fd00::1']],
  });
});
afterEach(() => network.close());

const set = (on: Remote, prefixes) => on((s, prefixes) => s.guard.set(prefixes.map(s.parsePrefix)), prefixes);

async function guard(owner, prefixes, wrapper = []) {
  const on = remote(lb, wrapper);
  await on((s, owner) => void Object.assign(s, { guard: new s.KernelGuard('eth0', owner, s.log) }), owner);
  await set(on, prefixes);
  return on;
}

async function state() {
  const text = await lb.exec(['sh', '-c', 'for f in -4 -6; do ip $f rule; ip $f route show table all; done']);
  return {
    rules: text.match(/iif eth0/g)?.length ?? 0,
    blackholes: [...text.matchAll(/blackhole (\S+)/g)].map((match) => match[1]).sort(),
  };
}

/** Sends a datagram to each VIP, and gives how many packets the kernel forwarded or answered with an error. */
async function reactions() {
  await router.exec(['bash', '-c', VIPS.map((vip) => `echo > /dev/udp/${vip}/53`).join(';')]);
  // These follow the datagrams down the link, and show that the host is still there.
  await router.exec(['sh', '-ec', 'ping -c1 10.0.0.1; ping -c1 fd00::1']);
  const { kernel } = JSON.parse(await lb.exec(['nstat', '-asjz']));
  const names = ['IpForwDatagrams', 'Ip6OutForwDatagrams', 'IcmpOutDestUnreachs', 'Icmp6OutDestUnreachs'];
  return names.reduce((sum, name) => sum + kernel[name], 0);
}

const FORWARDING = { 'net.ipv4.ip_forward': 1, 'net.ipv6.conf.all.forwarding': 1 };

test.each([
  ['forwarding off', {}, []],
  ['forwarding on and no route', FORWARDING, []],
  ['forwarding on and a route', FORWARDING, ['route add default via 10.0.0.2', 'route add ::/0 via fd00::2']],
])('with %s, the kernel ignores VIP packets until the guard closes', async (_, sysctls, routes) => {
  await lb.sysctl(sysctls);
  await lb.ip(...routes);
  const on = await guard('main', VIPS);
  expect(await reactions()).toBe(0);
  await on((s) => s.guard.close());
  expect(await state()).toEqual({ rules: 0, blackholes: [] });
  expect(await reactions()).toBeGreaterThan(0);
  expect(await on((s) => s.warnings)).toEqual([]);
});

test('the host can still reach a VIP', async () => {
  await router.ip(...VIPS.map((vip) => `address add ${vip} dev lo`));
  await lb.ip('route add default via 10.0.0.2', 'route add ::/0 via fd00::2');
  await lb.sysctl({ 'net.ipv4.conf.all.rp_filter': 1 });
  await guard('main', VIPS);
  for (const vip of VIPS) expect(await lb.exec(['ping', '-c1', vip])).toContain('1 received');
});

test('each set replaces the last, and mends what others removed', async () => {
  const on = await guard('main', ['203.0.113.0/24', '203.0.113.0/24', '2001:db8:f::/48']);
  await lb.ip('rule del iif eth0');
  await Promise.all([set(on, ['198.18.0.1']), set(on, ['203.0.113.0/24', '2001:db8:e::/48'])]);
  expect(await state()).toEqual({ rules: 2, blackholes: ['2001:db8:e::/48', '203.0.113.0/24'] });
});

test.each(['canary', 'main'])(
  'a guard for %s comes and goes without disturbing that of main',
  async (owner) => {
    await guard('main', VIPS);
    const before = await state();
    const second = await guard(owner, [VIPS[0], '198.18.0.1']);
    expect((await state()).blackholes).toHaveLength(4);
    await second((s) => s.guard.close());
    expect(await state()).toEqual(before);
  },
);

test.each(['canary', 'main'])('a start of %s clears what a crash of main left', async (owner) => {
  await (await guard('main', VIPS)).kill();
  expect((await state()).blackholes).toHaveLength(2);
  const next = await guard(owner, ['198.18.0.1']);
  expect((await state()).blackholes).toEqual(['198.18.0.1']);
  await next((s) => s.guard.close());
  expect(await state()).toEqual({ rules: 0, blackholes: [] });
});

test('without privileges it warns once and goes on', async () => {
  const on = await guard('main', VIPS, UNPRIVILEGED);
  await set(on, ['198.18.0.1']);
  await on((s) => s.guard.close());
  expect(await on((s) => s.warnings)).toEqual([expect.stringContaining('CAP_NET_ADMIN')]);
});

test('warns once of a VIP that is also a local address', async () => {
  await lb.ip('address add 203.0.113.10 dev lo');
  const on = await guard('main', VIPS);
  await set(on, ['203.0.113.0/24']);
  expect(await on((s) => s.warnings)).toEqual([expect.stringContaining('203.0.113.10 is both a VIP and')]);
});

// The printed commands, run in a real kernel behind the real balancer.
import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { examineBackend } from '../../cli/hosts/backend-doctor.ts';
import { loadVips } from '../../cli/vips.ts';
import { quote } from '../../lab/host.ts';
import { type Lab, startLab } from '../../lab/lab.ts';
import { commandPath } from '../../platform/package-root.ts';
import { folder, url, writeConfig } from './lab-support.ts';
import { bootGuest } from './support/guest.ts';

// A busy machine slows the guest far more than it slows a process.
vi.setConfig({ testTimeout: 300_000, hookTimeout: 300_000 });

const BACKENDS = ['198.51.100.1', '2001:db8:b::1'];
const UPLOAD = 20_000;
const web = { port: 80, protocol: 'tcp', pools: ['web'] };
const ODD_NAME = '$(reboot)`reboot`\'";reboot';
const VIPS = {
  gre4: { ...web, address: '203.0.113.1' },
  gre6: { ...web, address: '2001:db8:f::1' },
  ipip4: { ...web, encap: 'ipip', address: '203.0.113.64/26' },
  ipip6: { ...web, encap: 'ipip', address: '2001:db8:f:1::/64' },
  gue4: { ...web, encap: 'gue', prefixGroup: 'edge', suffix: '0.0.0.7' },
  gue6: { ...web, encap: 'gue', address: '2001:db8:f::3' },
  [ODD_NAME]: { ...web, encap: 'l2', address: '203.0.113.4' },
  direct6: { ...web, encap: 'l2', address: '2001:db8:f::4' },
};
const CASES = [
  { encap: 'gre', names: ['gre4', 'gre6'], addresses: ['203.0.113.1', '2001:db8:f::1'] },
  { encap: 'ipip', names: ['ipip4', 'ipip6'], addresses: ['203.0.113.77', '2001:db8:f:1::77'] },
  { encap: 'gue', names: ['gue4', 'gue6'], addresses: ['198.18.5.7', '2001:db8:f::3'] },
];
const DEVICES = {
  gre: ['gre0', 'ip6gre0'],
  ipip: ['tunl0', 'sit0', 'ip6tnl0'],
  gue: ['tunl0', 'sit0', 'ip6tnl0'],
};

/** Answers each upload with its length and the address that it was sent to. */
const SERVER = String.raw`
  use IO::Socket::IP;
  my $server = IO::Socket::IP->new(LocalHost => "::", LocalPort => 80, Listen => 64, V6Only => 0) or die $@;
  exit if fork;
  while (my $client = $server->accept) {
    my $length;
    while (<$client>) { $length = $1 if /^content-length: (\d+)/i; last if /^\r$/ }
    my $got = read $client, my $body, $length;
    print $client "HTTP/1.0 200 OK\r\n\r\n$got to ", $client->sockhost =~ s/^::ffff://r, "\n";
  }`;

let lab: Lab;
let guest: Awaited<ReturnType<typeof bootGuest>>;
let config: string;
const scripts = {};

beforeAll(async () => {
  config = writeConfig('guest', {
    port: 'lab',
    prefixGroups: { edge: { prefixes: ['198.18.0.0/20'], suffixBits: 8 } },
    pools: { web: { backends: BACKENDS } },
    vips: VIPS,
    plugins: [{ use: 'tunnels', options: { guePort: 6099 } }],
  });
  writeFileSync(join(folder, 'upload'), 'x'.repeat(UPLOAD));
  lab = await startLab({ config, start: false });
  // The guest takes the place of the lab's own backends, on the balancer's link.
  for (const { host } of lab.backends) await host.ip('link del eth0', 'link del lan1');
  await lab.router.ip(
    'tuntap add tap0 mode tap',
    'link set tap0 mtu 1600 master lan1 up',
    ...BACKENDS.map((address) => `route replace ${address} dev lan1`),
  );
  const { gateway } = lab.clusters[0];
  [guest] = await Promise.all([bootGuest(lab.router, 'tap0', folder), lab.balancers[0].start()]);
  await guest(`
      sysctl -w net.ipv4.conf.all.rp_filter=1 net.ipv4.conf.default.rp_filter=1 net.ipv6.conf.vec0.accept_dad=0
      ip -batch - <<END
        link set lo up
        link set vec0 mtu 1600 up
        address add ${BACKENDS[0]} dev vec0
        address add ${BACKENDS[1]} dev vec0 nodad
        route add default via ${gateway[4]} dev vec0 onlink
        route add default via ${gateway[6]} dev vec0 onlink\nEND
      perl -e '${SERVER}'`);
});
afterAll(() => lab?.close());

async function print(names: string[]) {
  const one = async (name: string) => {
    const command = [commandPath, 'backend-setup', config, '--vip', name];
    scripts[name] = (await promisify(execFile)(process.execPath, command)).stdout;
  };
  await Promise.all(names.map(one));
}

/** With this many connections to an address, both of the guest's families get some. */
async function expectServed(addresses: string[], count = 20) {
  const each = addresses.flatMap((address) => Array(count).fill(address));
  const curl = ['curl', '-sSg', '--fail-early', '-m', '20', '--data-binary', `@${join(folder, 'upload')}`];
  const answers = await lab.client.exec([...curl, ...each.map((address) => url(address))]);
  expect(answers.trim().split('\n')).toEqual(each.map((address) => `${UPLOAD} to ${address}`));
}

const received = async () =>
  Object.fromEntries(
    [...(await guest('cat /proc/net/dev')).matchAll(/(\w+): *(\d+)/g)].map(([, name, bytes]) => [
      name,
      +bytes,
    ]),
  );

test.each(CASES)("the kernel's own $encap serves each family over each family", async (given) => {
  // No case may lean on what the one before it set up.
  await Promise.all([guest('modprobe -r ip6_gre ip_gre ipip sit ip6_tunnel'), print(given.names)]);
  for (const [i, name] of given.names.entries()) {
    const before = await received();
    if (i === 0) expect(Object.keys(before).sort()).toEqual(['lo', 'vec0']);
    expect(await guest(scripts[name])).toBe('');
    await expectServed([given.addresses[i]]);
    const after = await received();
    const used = DEVICES[given.encap].filter((device) => after[device] > (before[device] ?? 0) + UPLOAD);
    expect(used).toHaveLength(2);
  }
});

test('a second run changes nothing, and two VIPs share a host', async () => {
  expect(await guest(scripts.gue4 + scripts.gue6)).toBe('');
  await expectServed(CASES[2].addresses);
});

test("a suffix VIP leaves the group's other addresses to other hosts", async () => {
  expect(await guest('ip route get 198.18.15.7')).toMatch(/^local /);
  expect(await guest('ip route get 198.18.15.8')).toMatch(/ via /);
});

test('a layer-2 backend serves, and answers neither ARP nor NDP for the VIP', async () => {
  const addresses = [VIPS[ODD_NAME].address, VIPS.direct6.address];
  await print([ODD_NAME, 'direct6']);
  await guest(scripts[ODD_NAME] + scripts.direct6);
  await expectServed(addresses, 4);
  const { host } = lab.balancers[0];
  await host.ip(...addresses.map((address) => `route add ${address} dev eth0`));
  await Promise.all(addresses.map((address) => host.run(['ping', '-c1', '-W1', address])));
  const neighbours = JSON.parse(await host.exec(['ip', '-json', 'neighbour']));
  const asked = neighbours.filter(({ dst }) => addresses.includes(dst));
  expect(asked.map(({ lladdr }) => lladdr)).toEqual([undefined, undefined]);
});

test("the doctor knows the kernel's tunnels, and its commands mend them", async () => {
  const vips = (await loadVips(config)).vips.filter(({ vip }) => ['gre4', 'gue4', 'gue6'].includes(vip.name));
  const run = async (command) => ({
    status: 0,
    stdout: await guest(command.map(quote).join(' ')),
    stderr: '',
  });
  const examine = async () => (await examineBackend(vips, run)).filter(({ level }) => level !== 'ok');
  await guest(`
    ip fou del port 6099 -6
    ip address del ${VIPS.gue6.address} dev lo
    echo 1 >/proc/sys/net/ipv4/conf/tunl0/rp_filter
    echo 1 >/proc/sys/net/ipv4/conf/tunl0/forwarding`);
  const problems = await examine();
  // GRE's modules are not loaded, and both GUE VIPs have lost their IPv6 listener.
  const checks = ['forwarding', 'rp_filter', ...Array(4).fill('tunnel'), 'vip'];
  expect(problems.map(({ check }) => check).sort()).toEqual(checks);
  await guest([...new Set(problems.flatMap(({ commands }) => commands))].join('\n'));
  expect(await examine()).toEqual([]);
  await expectServed([VIPS.gre4.address, ...CASES[2].addresses], 8);
});

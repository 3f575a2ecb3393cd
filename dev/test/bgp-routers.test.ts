// One balancer with sessions to three routing daemons. The tests run in order, and share it.
import type { ChildProcess } from 'node:child_process';
import { createWriteStream, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { createNetwork, type Network } from '../../lab/namespace.ts';
import { scratchFolder } from '../../testing/scratch.ts';
import { tsharkFields } from '../../testing/tshark.ts';
import {
  eventually,
  type Shell,
  startBalancer,
  startBird,
  startFrr,
  startGobgp,
  type TestBalancer,
} from './support/bgp.ts';

const ASN = 4200000001;
const PASSWORD = 'not-for-the-log';
/** Slow enough to outlast the stalls of a loaded machine. */
const bfd = { interval: '300ms', multiplier: 10 };

const peers = {
  external: { address: '10.0.0.1', asn: 65000, password: PASSWORD, bfd },
  internal: {
    address: 'fd00::1',
    asn: ASN,
    password: PASSWORD,
    ttlSecurity: true,
    localPreference: 250,
    bfd,
  },
  far: { address: '10.9.0.1', asn: 65000, multihop: 2, localAddress: '10.0.0.22', nextHop: '10.0.0.2', bfd },
  frr: { address: '10.0.0.3', asn: 65003, password: PASSWORD },
  gobgp: { address: '10.0.0.4', asn: 65004, port: 1179 },
};
const options = {
  asn: ASN,
  med: 50,
  prepend: 2,
  communities: ['65001:100', 'no-export'],
  largeCommunities: [`${ASN}:1:2`],
  aggregates: ['198.18.0.0/24'],
  drainTime: '0s',
  peers: Object.values(peers),
};
const vips = { www: '203.0.113.10', twin: '203.0.113.10', six: '2001:db8:f::10', part: '198.18.0.7' };
const ALL_ROUTES = ['198.18.0.0/24', '2001:db8:f::10/128', '203.0.113.10/32'];

const birdLog = join(scratchFolder(), 'bird.log');
const BIRD = `
  log "${birdLog}" all;
  router id 10.0.0.1;
  protocol device {}
  protocol direct { ipv4; ipv6; }
  protocol bfd { interface "*" { interval 300 ms; multiplier 10; }; multihop { interval 300 ms; multiplier 10; }; }
  template bgp balancer {
    passive; bfd on; error wait time 1, 1;
    ipv4 { import all; export all; };
    ipv6 { import all; export all; };
  }
  protocol bgp external4 from balancer { local as 65000; neighbor 10.0.0.2 as ${ASN}; password "${PASSWORD}"; }
  protocol bgp internal6 from balancer {
    local as ${ASN}; neighbor fd00::2 as ${ASN}; direct; ttl security; password "${PASSWORD}";
  }
  protocol bgp far from balancer { local 10.9.0.1 as 65000; neighbor 10.0.0.22 as ${ASN}; multihop; }`;

const FRR = `
router bgp 65003
 bgp router-id 10.0.0.3
 no bgp ebgp-requires-policy
 neighbor 10.0.0.2 remote-as ${ASN}
 neighbor 10.0.0.2 password ${PASSWORD}
 neighbor 10.0.0.2 passive
 address-family ipv6 unicast
  neighbor 10.0.0.2 activate
`;

const GOBGP = {
  global: { config: { as: 65004, 'router-id': '10.0.0.4', port: 1179 } },
  neighbors: [
    {
      config: { 'neighbor-address': '10.0.0.2', 'peer-as': ASN },
      transport: { config: { 'passive-mode': true } },
      'afi-safis': ['ipv4-unicast', 'ipv6-unicast'].map((name) => ({ config: { 'afi-safi-name': name } })),
    },
  ],
};

const capture = join(scratchFolder(), 'bgp.pcapng');
let network: Network;
let balancer: TestBalancer;
let birdc: Shell;
let vtysh: Shell;
let gobgp: Awaited<ReturnType<typeof startGobgp>>;
let dumpcap: ChildProcess;

beforeAll(async () => {
  network = await createNetwork();
  const [hub, lb, bird, frr, go] = await network.addHosts('hub', 'lb', 'bird', 'frr', 'gobgp');
  const attach = (host, ...addresses) => [
    { host, name: 'eth0', addresses },
    { host: hub, name: `to-${host.name}`, bridge: 'br0' },
  ];
  await network.apply({
    sysctls: [
      [
        go,
        {
          'net.ipv4.ip_forward': 1,
          'net.ipv4.conf.all.send_redirects': 0,
          'net.ipv4.conf.default.send_redirects': 0,
        },
      ],
    ],
    bridges: [{ host: hub, name: 'br0' }],
    links: [
      attach(bird, '10.0.0.1/24', 'fd00::1/64'),
      attach(lb, '10.0.0.2/24', '10.0.0.22/24', 'fd00::2/64'),
      attach(frr, '10.0.0.3/24'),
      attach(go, '10.0.0.4/24'),
    ],
    // The far peer is two hops away.
    ip: [
      [bird, 'address add 10.9.0.1/32 dev lo', 'route add 10.0.0.22 via 10.0.0.4'],
      [go, 'route add 10.9.0.1 via 10.0.0.1'],
      [lb, 'route add 10.9.0.1 via 10.0.0.4'],
    ],
  });
  dumpcap = lb.spawn(['dumpcap', '-q', '-i', 'eth0', '-f', 'tcp or udp', '-w', '-']);
  dumpcap.stdout.pipe(createWriteStream(capture));
  [birdc, vtysh, gobgp] = await Promise.all([
    startBird(network, bird, BIRD),
    startFrr(network, frr, FRR),
    startGobgp(network, go, GOBGP),
    eventually(() => expect(dumpcap.stdout.bytesRead).toBeGreaterThan(0)),
  ]);
  balancer = await startBalancer(network, lb, ['10.0.0.2'], options, vips);
});
afterAll(() => network.close());

/** The prefixes that each session has from us. */
async function learnt() {
  const inBird = async (name) => (await birdc(`show route protocol ${name}`)).match(/^\S+\/\d+/gm) ?? [];
  const inBoth = async (read) => [...Object.keys(await read('ipv4')), ...Object.keys(await read('ipv6'))];
  const lists = await Promise.all([
    ...['external4', 'internal6', 'far'].map(inBird),
    inBoth(async (family) => JSON.parse(await vtysh(`show bgp ${family} unicast json`)).routes ?? {}),
    inBoth((family) => gobgp(`global rib -a ${family}`)),
  ]);
  return lists.map((list) => list.sort());
}

function expectEverywhere(routes) {
  return eventually(async () => expect(await learnt()).toEqual(Array(5).fill(routes)));
}

async function expectNoSessionWasLost() {
  for (const peer of await balancer.peers())
    expect(peer).toMatchObject({ state: 'established', sessions: 1 });
  expect(balancer.logged('BFD is down')).toEqual([]);
}

test('every router learns both families over one session', async () => {
  await expectEverywhere(ALL_ROUTES);
  expect(await balancer.peers()).toMatchObject(Array(5).fill({ families: [4, 6], routes: 3 }));
});

test('BIRD reads the attributes, with LOCAL_PREF and an empty path on iBGP', async () => {
  const external = await birdc('show route all 203.0.113.10/32 protocol external4');
  for (const line of [
    `as_path: ${ASN} ${ASN} ${ASN}`,
    'next_hop: 10.0.0.2',
    'med: 50',
    'community: (65001,100) (65535,65281)',
    `large_community: (${ASN}, 1, 2)`,
  ]) {
    expect(external).toContain(`BGP.${line}\n`);
  }
  const internal = await birdc('show route all 2001:db8:f::10/128 protocol internal6');
  for (const line of ['as_path: ', 'next_hop: fd00::2', 'local_pref: 250']) {
    expect(internal).toContain(`BGP.${line}\n`);
  }
});

test('FRR and GoBGP read the attributes', async () => {
  expect(JSON.parse(await vtysh('show bgp ipv6 unicast 2001:db8:f::10/128 json')).paths).toMatchObject([
    {
      aspath: { string: `${ASN} ${ASN} ${ASN}` },
      metric: 50,
      community: { string: '65001:100 no-export' },
      largeCommunity: { string: `${ASN}:1:2` },
      nexthops: [{ ip: 'fd00::2' }],
    },
  ]);
  expect((await gobgp('global rib -a ipv4'))['203.0.113.10/32'][0].attrs).toMatchObject([
    { value: 0 },
    { as_paths: [{ asns: [ASN, ASN, ASN] }] },
    { nexthop: '10.0.0.2' },
    { metric: 50 },
    { communities: [0xfde90064, 0xffffff01] },
    { value: [{ ASN, LocalData1: 1, LocalData2: 2 }] },
  ]);
});

test('BFD comes up over IPv4, over IPv6 and over two hops', async () => {
  await eventually(async () => {
    expect((await birdc('show bfd sessions')).match(/ Up .* 0\.300 +3\.000/g)).toHaveLength(3);
    expect((await balancer.peers()).map((peer) => peer.bfd)).toEqual([
      'up',
      'up',
      'up',
      undefined,
      undefined,
    ]);
  });
});

test('a route refresh brings the routes again', async () => {
  const received = async () => /Import updates: +(\d+)/.exec(await birdc('show protocols all external4'))[1];
  expect(await received()).toBe('2');
  await birdc('reload in external4');
  await eventually(async () => expect(await received()).toBe('4'));
});

test('an address stays announced until the last of its VIPs has no backend', async () => {
  balancer.loseBackendsOf('www', 'six', 'part');
  await expectEverywhere(['203.0.113.10/32']);
  balancer.loseBackendsOf(...Object.keys(vips));
  await expectEverywhere([]);
  balancer.loseBackendsOf();
  await expectEverywhere(ALL_ROUTES);
  await expectNoSessionWasLost();
});

test('a reload changes attributes and BFD timers without losing a session', async () => {
  const external = { ...peers.external, bfd: { ...bfd, interval: '500ms' } };
  await balancer.reload({ ...options, med: 7, peers: Object.values({ ...peers, external }) });
  await eventually(async () => {
    expect(await birdc('show route all protocol external4')).toContain('BGP.med: 7\n');
    expect(await birdc('show bfd sessions')).toMatch(/^10\.0\.0\.2 .* Up .* 0\.500 +5\.000/m);
  });
  await expectNoSessionWasLost();
});

test('tshark finds no fault in what we sent', async () => {
  const ours = (filter, ...fields) => {
    const from = '(ip.src in {10.0.0.2, 10.0.0.22} || ipv6.src == fd00::2)';
    const rows = tsharkFields(capture, fields, ['-d', 'tcp.port==1179,bgp', '-Y', `${from} && (${filter})`]);
    return rows.map((row) => row.filter(Boolean).join(' '));
  };
  dumpcap.kill();
  await eventually(() => expect(dumpcap.stdout.closed).toBe(true));
  expect(
    ours('_ws.malformed || _ws.expert.group in {"Malformed", "Protocol"}', '_ws.expert.message'),
  ).toEqual([]);
  expect(ours('bgp.type == 1', 'bgp.open.myas', 'bgp.cap.4as', 'bgp.open.identifier')).toEqual(
    Array(5).fill(`23456 ${ASN} 10.0.0.2`),
  );
  const headers = ['udp.dstport', 'ip.ttl', 'ipv6.hlim', 'ip.dsfield.dscp', 'ipv6.tclass.dscp'];
  expect(new Set(ours('bfd && udp.srcport >= 49152', ...headers))).toEqual(
    new Set(['3784 255 48', '4784 255 48']),
  );
});

test('a removed peer is told why, a wrong password gets no session, and the others go on', async () => {
  const wrong = { ...peers.far, password: `${PASSWORD} either` };
  await balancer.reload({ ...options, peers: [peers.external, peers.internal, wrong, peers.gobgp] });
  await eventually(async () => {
    expect(await vtysh('show bgp neighbors')).toMatch(/Cease\/Peer De-configured/i);
    expect((await balancer.peers())[2].lastError.message).toMatch(/does not answer.*password/);
  });
  const states = (await balancer.peers()).map((peer) => peer.state === 'established' && peer.sessions);
  expect(states).toEqual([1, 1, false, 1]);
  expect(balancer.log()).not.toContain(PASSWORD);
});

test('10,000 routes arrive while BFD stays up', async () => {
  const many = Array.from({ length: 10_000 }, (_, i) => [
    `v${i}`,
    i % 10 ? `198.19.${i >> 8}.${i & 255}` : `2001:db8:${i.toString(16)}::1`,
  ]);
  await balancer.reload({ ...options, peers: [peers.external] }, Object.fromEntries(many));
  await eventually(async () => {
    const counts = (await birdc('show protocols all external4')).match(/\d+ imported/g);
    expect(counts).toEqual(['9000 imported', '1000 imported']);
  });
  expect(await balancer.peers()).toMatchObject([{ sessions: 1, bfd: 'up', routes: 10_000 }]);
});

test('stopping closes the sessions with Cease', async () => {
  expect(await balancer.stop('SIGTERM')).toBe(0);
  await expectEverywhere([]);
  // BIRD may bring BFD up again before our AdminDown, which then replaces the protocol's last error.
  await eventually(async () =>
    expect(readFileSync(birdLog, 'utf8')).toContain('external4: Received: Administrative shutdown'),
  );
});

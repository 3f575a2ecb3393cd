import { createRig } from 'maglev-lb/testing';
import { expect, test } from 'vitest';
import { bgp } from './index.ts';
import { optionsSchema, peerSettings } from './options.ts';

const router = { address: '10.0.0.1', asn: 65000 };

function check(options, more = {}) {
  return createRig({
    source: ['10.0.0.2'],
    pools: { web: { backends: ['10.0.1.1'] } },
    vips: { www: { address: '203.0.113.10', port: 80, protocol: 'tcp', pools: ['web'] } },
    plugins: [bgp({ asn: 65001, peers: [router], ...options })],
    ...more,
  });
}

function settings(options) {
  return peerSettings(optionsSchema.parse({ asn: 65001, peers: [router], ...options }));
}

test("a peer's own option replaces the shared one", () => {
  const peers = [router, { address: '2001:db8::1', asn: 65000, med: 0, bfd: false }];
  expect(settings({ med: 7, bfd: true, localAddress: '10.0.0.2', peers })).toMatchObject([
    { policy: { med: 7 }, bfd: { interval: 200 }, connection: { localAddress: { text: '10.0.0.2' } } },
    { policy: { med: 0 }, bfd: undefined, connection: { localAddress: undefined } },
  ]);
});

test('communities are read as routers print them', () => {
  const [{ policy }] = settings({
    communities: [' 65001:100', 'NO_EXPORT'],
    largeCommunities: ['4200000001:0:1'],
  });
  expect(policy).toMatchObject({
    communities: [0xfde90064, 0xffffff01],
    largeCommunities: [[4200000001, 0, 1]],
  });
});

test('a community that is listed twice is sent once', () => {
  const [{ policy }] = settings({
    communities: ['no-export', '65535:65281'],
    largeCommunities: ['1:2:3', '3:2:1', ' 1:2:3'],
  });
  expect([policy.communities, policy.largeCommunities.join(' ')]).toEqual([[0xffffff01], '1,2,3 3,2,1']);
});

test.each([
  [{}, 1, false],
  [{ asn: 65000 }, 255, false],
  [{ asn: 65000, ttlSecurity: true }, 1, false],
  [{ multihop: true }, 255, true],
  [{ multihop: '3' }, 3, true],
])('with %j the peer may be %i hops away', (options, hops, multihop) => {
  expect(settings({ ...options, bfd: true })).toMatchObject([{ connection: { hops }, bfd: { multihop } }]);
});

test.each([
  [{ asn: 0 }, 'asn: must be a whole number from 1'],
  [{ asn: 23456 }, 'asn: is AS_TRANS'],
  [{ routerId: '2001:db8::1' }, 'routerId: must be an IPv4 address'],
  [{ holdTime: '2s' }, 'holdTime: must be from 3s'],
  [{ communities: ['70000:1'] }, 'communities[0]: must be two numbers'],
  [{ communities: Array(129).fill('1:1') }, 'limit of 128'],
  [{ largeCommunities: ['1:1'] }, 'largeCommunities[0]: must be three numbers'],
  [{ nextHop: ['10.0.0.2', '10.0.0.3'] }, 'one address of each family'],
  [{ nextHop: 'here' }, 'nextHop: "here" is not an IP address'],
  [{ nextHop: router.address }, "nextHop: 10.0.0.1 is the peer's own address"],
  [{ peers: [{ ...router, nextHop: router.address }] }, "peers[0].nextHop: 10.0.0.1 is the peer's own"],
  [{ multihop: 300 }, 'multihop: must be a whole number from 1 to 255'],
  [{ bfd: { interval: '1ms' } }, 'bfd.interval: must be from 10ms'],
  [{ bfd: { intervall: '1s' } }, 'Did you mean "interval"?'],
  [{ localAddress: '2001:db8::2' }, "no peer's is"],
  [{ peers: [router, router] }, 'peers[1]: the peer 10.0.0.1 is listed twice'],
  [{ bfd: true, peers: [router, { ...router, port: 1179 }] }, 'only one BFD session'],
  [{ peers: [{ ...router, address: 'fe80::1' }] }, 'is link-local'],
  [{ peers: [{ ...router, address: '0.0.0.0' }] }, 'must be the address of one host'],
  [{ peers: [{ ...router, localAddress: '2001:db8::2' }] }, 'localAddress: must be an IPv4 address'],
])('%j is refused', async (options, message) => {
  await expect(check(options)).rejects.toThrow(message);
});

test.each([31415926, '31415926'.repeat(11)])(
  'the refusal of the password %s does not quote it',
  async (password) => {
    const { message } = await check({ password }).catch((error) => error);
    expect(message).toContain('password: must be');
    expect(message).not.toContain('31415926');
  },
);

test('a suffix VIP that nothing would announce gets a warning', async () => {
  const config = {
    prefixGroups: { edge: { prefixes: ['198.18.0.0/16'], suffixBits: 8 } },
    vips: { api: { prefixGroup: 'edge', suffix: '0.0.0.7', port: 443, protocol: 'tcp', pools: ['web'] } },
  };
  expect((await check({}, config)).log).toEqual([expect.stringMatching(/vips\.api: .*ownPrefixes/)]);
  expect((await check({ ownPrefixes: ['198.18.1.0/24'] }, config)).log).toEqual([]);
});

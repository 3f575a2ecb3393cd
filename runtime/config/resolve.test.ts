import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { limits } from '../../core/config/limits.ts';
import { ConfigError, resolveConfig } from './resolve.ts';

const www = { address: '203.0.113.10', port: 80, pools: ['web'] };
const base = { pools: { web: { backends: ['198.51.100.1'] } }, vips: { www } };
const catalogue = { standard: [], optional: [] };

const resolve = (data, shard?) =>
  resolveConfig({ file: 'f', data: { ...base, ...data } }, { catalogue, shard });
const vip = (fields) => ({ vips: { www: { ...www, ...fields } } });
const backends = (...list) => ({ pools: { web: { backends: list } } });
const many = (count, entry) =>
  Object.fromEntries(Array.from({ length: count }, (_, i) => [`n${i}`, entry(i)]));
const host = (i) => `10.${i >> 16}.${(i >> 8) & 255}.${i & 255}`;
const edge = { prefixGroups: { edge: { prefixes: ['198.18.0.0/16'], suffixBits: 8 } } };
const suffixed = (fields) => ({
  ...edge,
  ...vip({ address: undefined, prefixGroup: 'edge', suffix: '0.0.0.7', ...fields }),
});

function refusal(data, shard?) {
  try {
    resolve(data, shard);
  } catch (error) {
    if (error instanceof ConfigError) return error;
    throw error;
  }
  throw new Error('the config was accepted');
}

it('fills in defaults', () => {
  expect(resolve({})).toMatchObject({
    warnings: [],
    config: {
      port: undefined,
      source: [],
      hashSeed: 0,
      vips: [{ protocols: ['tcp'], members: [{ name: '198.51.100.1', weight: 1, pools: ['web'] }] }],
    },
  });
});

it('reads loosely typed values like clean ones', () => {
  const loose = {
    port: ' LAB',
    mtu: '1500',
    pools: { 'web ': { backends: [{ address: ' 2001:DB8:0::1', weight: '2' }] } },
    ...vip({ port: '80', protocol: ['UDP', ' tcp', 'udp'], pools: [' web'] }),
  };
  const clean = {
    port: 'lab',
    mtu: 1500,
    ...backends({ address: '2001:db8::1', weight: 2 }),
    ...vip({ protocol: ['tcp', 'udp'] }),
  };
  expect(resolve(loose).config).toEqual(resolve(clean).config);
});

it('sorts and merges ports', () => {
  const ports = (port) => resolve(vip({ port })).config.vips[0].ports.map(Object.values).join(' ');
  expect(ports(['8000 - 8100', 443, 8101, '8050-8060', 80])).toBe('80,80 443,443 8000,8101');
  expect(ports('ALL')).toBe('0,65535');
});

it('takes suffixBits from the VIP, or else from its group', () => {
  expect(resolve(suffixed({})).config.vips[0].match).toMatchObject({ group: { name: 'edge' }, bits: 8 });
  expect(resolve(suffixed({ suffixBits: 4 })).config.vips[0].match).toMatchObject({ bits: 4 });
  expect(resolve(suffixed({ suffixBits: 20 })).warnings[0].message).toContain('overlap the prefix');
});

it('lets an address differ between pools that are never combined', () => {
  const pools = { ...base.pools, other: { backends: [{ address: '198.51.100.1', weight: 5 }] } };
  expect(resolve({ pools }).config.vips[0].members[0].weight).toBe(1);
});

it('lists every error at once, with the parts that were valid', () => {
  const error = refusal({ mtu: 'big', vips: { bad: { ...www, port: 0, pools: ['wbe'] }, www } });
  expect(error.message.split('\n')).toEqual([
    'f: mtu: must be a whole number from 68 to 65535, not "big"',
    'f: vips.bad.port: must be a port from 1 to 65535, a range such as "8000-8100", or "all", not 0',
    'f: vips.bad.pools[0]: no pool named "wbe". Did you mean "web"?',
  ]);
  expect(error.partial.config.vips.map(({ name }) => name)).toEqual(['www']);
});

it.each([
  ['vips: is missing', { vips: undefined }],
  ['hashseed: unknown key "hashseed". Did you mean "hashSeed"?', { hashseed: 1 }],
  ['port.pci: must be a PCI address', { port: { pci: 'eth0' } }],
  ['port: has both interface and pci', { port: { interface: 'lb0', pci: '3b:00.0' } }],
  ['port.driver: must be "af_xdp" or "af_packet"', { port: { interface: 'lb0', driver: 'xdp' } }],
  ['port.vlan: has more than two tags', { port: { interface: 'lb0', vlan: [1, 2, 3] } }],
  ['port.vlan: must be a whole number from 0 to 4094', { port: { interface: 'lb0', vlan: 4095 } }],
  [
    'port.tap.addresses: must be an address with',
    { port: { pci: '3b:00.0', tap: { addresses: '10.0.0.1' } } },
  ],
  ['port.tap.gateway: unknown key', { port: { pci: '3b:00.0', tap: { gateway: '10.0.0.1' } } }],
  ['port.vdev: must end with a virtual device', { port: { vdev: '0000:3b:00.0' } }],
  ['port.interface: must be the name', { port: { interface: 'lb0,qpairs=2' } }],
  ['port: must be "lab", {', { port: 'lb0' }],
  ['source: has two addresses of one family', { source: ['192.0.2.1', '192.0.2.2'] }],
  ['cpus: past the limit of 64', { cpus: [...Array(65).keys()] }],
  ['vips.www.port: past the limit of 65,536', vip({ port: Array(limits.listLength + 1).fill(80) })],
  ['vips.www.port: is missing', vip({ port: undefined })],
  ['vips.www.port[1]: the range runs backwards', vip({ port: [1, '90-80'] })],
  ['vips.www.protocol: must be "tcp", "udp" or "sctp"', vip({ protocol: 'icmp' })],
  ['vips.www.pools[0]: no pool named "constructor"', vip({ pools: ['constructor'] })],
  ['vips.www.suffix: cannot stand beside address', vip({ suffix: '0.0.0.1' })],
  ['vips.www.prefixGroup: no prefix group named "egde". Did', suffixed({ prefixGroup: 'egde' })],
  ['vips.www.suffix: 0.0.1.7 does not fit in 8 bits', suffixed({ suffix: '0.0.1.7' })],
  ['vips.www.suffix: the group "edge" has no IPv6 prefix', suffixed({ suffix: '::7' })],
  ['vips.www.suffixBits: 33 is more', suffixed({ suffixBits: 33 })],
  [
    'prefixGroups.b.prefixes[0]: 198.18.0.0/16 is also',
    { prefixGroups: { ...edge.prefixGroups, b: edge.prefixGroups.edge } },
  ],
  ['pools.web: has no value', { pools: { web: null } }],
  ['pools[" web"]: the name "web" is used twice', { pools: { web: {}, ' web': {} } }],
  ['pools: must be a plain object', { pools: { web: {}, __proto__: {} } }],
  [
    'pools.b.pools[0]: pools form a cycle: "web" → "b" → "web"',
    { pools: { web: { pools: ['b'] }, b: { pools: ['web'] } } },
  ],
  ['pools.web.backends[0]: is an unspecified, multicast', backends('224.0.0.1')],
  ['pools.web.backends[0].weight: must be', backends({ address: host(1), weight: 65_536 })],
  [
    'pools.web.backends[1]: 10.0.0.1 has weight 2 here and 1 at pools.web.backends[0]',
    backends(host(1), { address: host(1), weight: 2 }),
  ],
  ['pools.web.backends[1]: 10.0.0.1 is named "a" here', backends(host(1), { address: host(1), name: 'a' })],
  [
    'pools.web.backends[1]: the name "10.0.0.1" also belongs',
    { ...backends(host(1), { address: host(2), name: host(1) }), vips: {} },
  ],
])('reports only %s', (message, data) => {
  expect(refusal(data).message.split('\n')).toEqual([expect.stringContaining(`f: ${message}`)]);
});

it('treats any name as text', () => {
  const pools = { ['__proto__']: { backends: [host(1)] } };
  const { config } = resolve({ pools, vips: { 'a\nb': { ...www, pools: ['__proto__'] } } });
  expect(config.vips[0]).toMatchObject({ name: 'a\nb', members: [{ pools: ['__proto__'] }] });
  expect(refusal({ vips: { 'a\nb\u009b': 1 } }).message).toBe(
    'f: vips["a\\nb\\u009b"]: must be an object, not 1',
  );
});

it('answers any value in any place with a config or a ConfigError', () => {
  const full = {
    ...base,
    ...edge,
    port: { vdev: 'net_null0' },
    cpus: [0],
    plugins: [{ use: 'a' }],
    disable: ['a'],
    shards: { s: { vips: ['www'] } },
  };
  const pathsIn = (value) =>
    typeof value === 'object'
      ? Object.keys(value).flatMap((key) => [[key], ...pathsIn(value[key]).map((rest) => [key, ...rest])])
      : [];
  const junk = fc.anything({
    withBigInt: true,
    withMap: true,
    withNullPrototype: true,
    withSparseArray: true,
  });
  const property = fc.property(fc.constantFrom(...pathsIn(full)), junk, (path, value) => {
    const data = structuredClone({ ...full, mtu: 0 });
    path.slice(0, -1).reduce((parent, key) => parent[key], data)[path.at(-1)] = value;
    const error = refusal(data);
    expect(error.message.split('\n')).toHaveLength(error.problems.length);
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

describe('shards', () => {
  const data = {
    mtu: 1500,
    cpus: [0],
    vips: { www, dns: { ...www, port: 53 } },
    shards: { a: { vips: ['dns'], cpus: [1, 2], port: 'lab' }, b: { vips: ['dns'], mtu: 9000 } },
  };

  it('serve their own VIPs and leave the rest to the top level', () => {
    const served = [undefined, 'a', 'b'].map((shard) => resolve(data, shard).config.vips.map((v) => v.name));
    expect(served).toEqual([['www'], ['dns'], ['dns']]);
  });

  it('override settings and inherit the others', () => {
    expect(resolve(data, 'a').config).toMatchObject({ cpus: [1, 2], mtu: 1500, port: { kind: 'lab' } });
    expect(resolve(data, 'b').config).toMatchObject({ cpus: [0], mtu: 9000, shard: 'b', shards: ['a', 'b'] });
  });

  it('are checked when not selected', () => {
    expect(refusal({ shards: { a: { vips: ['ww'] } } }).message).toContain('shards.a.vips[0]: no VIP named');
  });

  it('must exist', () => {
    expect(refusal(data, 'canary').message).toBe('f: shards: no shard named "canary". Use "a" or "b"');
  });
});

describe('limits', { timeout: 120_000 }, () => {
  const chain = (length) => many(length, (i) => ({ pools: i + 1 < length ? [`n${i + 1}`] : [] }));

  it('admit 10,000 VIPs with 100,000 backends', () => {
    const pools = many(10_000, (i) => ({ backends: Array.from({ length: 10 }, (_, j) => host(10 * i + j)) }));
    const vips = many(10_000, (i) => ({ address: host(i), port: 80, pools: [`n${i}`] }));
    expect(resolve({ pools, vips }).config.vips.flatMap((one) => one.members)).toHaveLength(100_000);
  });

  it('bound nesting, however long the chain', () => {
    expect(resolve({ pools: chain(32), vips: {} }).config.pools.size).toBe(32);
    for (const length of [33, 20_000]) {
      expect(refusal({ pools: chain(length), vips: {} }).message).toContain('limit of 32 pools');
    }
  });

  it('bound VIPs, backends and members', () => {
    expect(refusal({ vips: many(limits.vips + 1, () => www) }).message).toContain('limit of 65,536 VIPs');
    const hosts = Array.from({ length: limits.backends + 1 }, (_, i) => host(i));
    expect(refusal({ pools: { web: { backends: hosts } } }).message).toContain('limit of 131,072 backend');
    const pools = { ...many(300, () => ({})), web: { backends: hosts.slice(0, 10_000) } };
    const vips = many(300, (i) => ({ ...www, pools: ['web', `n${i}`] }));
    expect(refusal({ pools, vips }).message).toContain('limit of 2,097,152 members');
  });

  it('bound the list of errors', () => {
    const { problems } = refusal({ vips: many(5000, () => ({})) });
    expect(problems).toHaveLength(limits.errors + 1);
    expect(problems.at(-1).message).toBe('only the first 1,000 errors are listed');
  });
});

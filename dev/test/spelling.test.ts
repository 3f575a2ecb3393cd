// Values as people type them, and files as editors save them, mean what the clean ones do.
import { appendFileSync, writeFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { logTo } from '../../platform/log.ts';
import { readToken } from '../../plugins/admin/options.ts';
import { catalogue } from '../../plugins/built-in.ts';
import { checkTypes } from '../../plugins/catalogue.ts';
import { resolveSource } from '../../plugins/load.ts';
import { prepare } from '../../runtime/control/prepare.ts';
import { jsonOfPlugins } from '../plugin-folders.ts';
import { scratch, startRun } from './support/command.ts';
import { ENCODINGS } from './support/encodings.ts';
import { adminUrl, call, offlineMachine } from './support/http.ts';
import { A, B, backendsOf, CLIENT, configWith, range, segment, startRig, V } from './support/scenario.ts';

const peer = { address: '2001:db8::a', asn: 65000, port: 179 };
const options = {
  admin: { listen: '[2001:db8::b]:9464', token: 'T0ken', hosts: ['Lb.example'] },
  bgp: {
    ...{ asn: 65001, routerId: '192.0.2.11', holdTime: '9s', drainTime: '2s', med: 5, multihop: 2 },
    peers: [{ ...peer, ttlSecurity: true, bfd: { interval: '300ms', multiplier: 3 } }],
    communities: ['no-export', '65001:100'],
    largeCommunities: ['65001:1:2'],
    aggregates: ['2001:db8:f::/48'],
    ownPrefixes: ['198.18.1.0/24'],
  },
  conntrack: { capacity: 1000, timeouts: { tcp: '1h' }, stateFile: 'Flows', stateMaxAge: '10m' },
  fragments: { peers: ['2001:db8::b'], timeout: '1s', capacity: 100, maxHeld: 10 },
  health: { concurrency: 10 },
  icmp: { ping: { rate: 10, burst: 5 } },
  quic: { configs: [{ id: 1, serverIdLength: 2, nonceLength: 6, key: 'ab'.repeat(16) }] },
  steering: {},
  telemetry: {
    endpoint: 'http://[2001:db8::d]:4318',
    interval: '10s',
    traces: false,
    headers: { Auth: 'Key' },
  },
  tunnels: { accept: ['2001:db8:a::/48'], guePort: 6081 },
  ...jsonOfPlugins('dev/test/spelling.json'),
};
const clean = {
  port: { interface: 'Eth0', driver: 'af_packet', vlan: 10 },
  cpus: [0, 1],
  source: ['192.0.2.11', '2001:db8::b'],
  nextHopMac: '02:00:00:00:00:0a',
  mtu: 1500,
  hashSeed: 7,
  prefixGroups: { Edge: { prefixes: ['198.18.0.0/16'], suffixBits: 8 } },
  pools: {
    Web: {
      backends: [{ address: '2001:db8:b::a', name: 'Web-1', weight: 2, serverId: '0a0b' }],
      checks: [
        {
          type: 'https',
          port: 443,
          path: '/Up',
          method: 'head',
          status: [200, '300-399'],
          verify: false,
          rise: 1,
        },
        { type: 'dns', name: 'Example.com', record: 'aaaa', interval: '5s' },
        { type: 'udp', port: 7, send: { hex: 'ab' }, tunnel: false },
      ],
    },
  },
  vips: {
    Www: {
      address: '2001:db8:f::a',
      port: [80, '8000-8100'],
      protocol: 'tcp',
      pools: ['Web'],
      tableSize: 251,
    },
    Quic: {
      prefixGroup: 'Edge',
      suffix: '0.0.0.7',
      port: 'all',
      protocol: ['udp'],
      pools: ['Web'],
      quic: true,
    },
    Far: {
      ...{ address: '2001:db8:f::c', port: 80, pools: ['Web'], encap: 'gue', hash: '3-tuple' },
      ...{ fallback: ['2001:db8:e::c'], fragments: true, failOpen: true },
    },
  },
  plugins: Object.entries(options).map(([use, options]) => ({ use, options })),
};

/** Every value becomes text between spaces. Names have a capital in `clean`, and all else is upper-cased. */
function mistype(value) {
  if (Array.isArray(value)) return value.map(mistype);
  if (typeof value === 'object')
    return Object.fromEntries(Object.entries(value).map(([key, each]) => [key, mistype(each)]));
  return ` ${/[A-Z]/.test(value) ? value : `${value}`.toUpperCase()}\u00a0`;
}

const meaningOf = (data) => {
  const { control } = prepare(() => resolveSource({ file: 'c', data }, undefined), {
    log: logTo(() => {}),
  });
  const { config } = control;
  // A check's own keys are read by its type.
  const checks = control.services.get(checkTypes.name).read(config, {});
  return { ...config, pools: checks };
};

test("every key and every plugin's options read the same in capitals, in quotes and between spaces", () => {
  const withOptions = [...catalogue.standard, ...catalogue.optional].filter(
    ({ definition }) => Object.keys(definition.options.shape).length > 0,
  );
  expect(Object.keys(options)).toEqual(
    expect.arrayContaining(withOptions.map(({ definition }) => definition.name)),
  );
  expect(meaningOf(mistype(clean))).toEqual(meaningOf(clean));
});

test.each([
  [{ source: '010.0.0.1' }],
  [{ prefixGroups: { edge: { prefixes: '10.0.0.0/010' } } }],
  [{ plugins: [{ use: 'admin', options: { listen: '127.0.0.1:09464' } }] }],
])('names the leading zero in %j', (data) => {
  expect(() => resolveSource({ file: 'c', data: configWith([A], data) }, undefined)).toThrow(
    'has a leading zero',
  );
});

test.each(ENCODINGS)('a token is read from a file with %s', (_, save) => {
  const file = scratch().path('secret');
  writeFileSync(file, save('0123456789abcdef\r\n'));
  expect(readToken({ tokenFile: file })).toBe('0123456789abcdef');
});

test('flags are read as a config is', async () => {
  const { maglev } = scratch({
    'maglev.config.json': configWith([A], { shards: { one: { vips: ['www6'] } } }),
  });
  const flow = ['--from', ' 2001:DB8::7', '--to', '2001:DB8:F::10 ', '--port', ' 80', '--protocol', 'TCP'];
  const [explained, table, ...refused] = await Promise.all([
    maglev(['explain', '--shard', ' one ', ...flow]),
    maglev(['table', '--vip', 'www ']),
    maglev(['status', '--admin', '0177.0.0.1:1']),
    maglev(['run', '--cpus', '0,010']),
  ]);
  expect([explained.stdout, table.stdout]).toEqual(Array(2).fill(expect.stringContaining(A)));
  for (const { stderr } of refused) expect(stderr).toContain('has a leading zero');
});

test('every IPv4 address and prefix in a config reads the same in its IPv6 form', () => {
  const plain = {
    ...configWith([A, { address: B, weight: 2 }], { vip: { fallback: '192.0.2.99' } }),
    prefixGroups: { edge: { prefixes: ['198.18.0.0/16'] } },
    plugins: Object.entries({
      bgp: { ...options.bgp, peers: [{ address: '192.0.2.1', asn: 65000, nextHop: '192.0.2.11' }] },
      fragments: { peers: ['192.0.2.11'] },
      tunnels: { accept: ['192.0.2.0/24'] },
    }).map(([use, options]) => ({ use, options })),
  };
  const mapped = JSON.stringify(plain).replace(
    /"(\d+\.\d+\.\d+\.\d+)(?:\/(\d+))?"/g,
    (_, address, length) => `"::ffff:${address}${length ? `/${96 + Number(length)}` : ''}"`,
  );
  expect(mapped).toContain('"::ffff:198.18.0.0/112"');
  expect(meaningOf(JSON.parse(mapped))).toEqual(meaningOf(plain));
});

test('a backend in IPv6 form is tunnelled over IPv4, gets the same flows, and counts once', async () => {
  const frames = range(100).map((port) => segment(port));
  const [plain, ...others] = await Promise.all(
    [
      [A, B],
      [`::ffff:${A}`, B],
      [`::ffff:${A}`, A, B],
    ].map(async (backends) => backendsOf((await startRig(configWith(backends))).send(frames))),
  );
  expect(new Set(plain)).toEqual(new Set([A, B]));
  expect(others).toEqual([plain, plain]);
});

test('flags and the admin API take an IPv4 address in IPv6 form', async () => {
  const plugins = [{ use: 'admin', options: { listen: '[::ffff:127.0.0.1]:0', token: 'T0ken' } }];
  const { path, maglev } = scratch({ 'c.json': configWith([A, B], { ...offlineMachine(), plugins }) });
  const url = await adminUrl(await startRun([path('c.json')]));
  expect(await maglev(['drain', `::ffff:${A}`, '--admin', url, '--token', 'T0ken'])).toMatchObject({
    status: 0,
  });
  const { text } = await call(`${url}/api/explain?from=::ffff:${CLIENT}&to=::ffff:${V}&port=80`);
  expect(text).toContain(`"${B}"`);
  expect((await call(`${url}/api/status`)).json.drained).toMatchObject([{ address: A }]);
});

test('a reload waits for the end of a half-written file, and warns of a name without quotes', async () => {
  const start = `${Object.entries(offlineMachine())
    .map(([key, value]) => `${key}: ${JSON.stringify(value)}`)
    .join('\n')}
source: 192.0.2.11
vips: { www: { address: ${V}, port: 80, pools: [web] } }
pools:
  web:
    backends:
      - name: 1.10
        address: 10.0.0.`;
  const { path } = scratch({ 'c.yaml': `${start}1\n` });
  const run = await startRun([path('c.yaml')]);
  writeFileSync(path('c.yaml'), `${start}10`);
  run.child.kill('SIGHUP');
  // This is the writer's pause.
  await setTimeout(300);
  appendFileSync(path('c.yaml'), '4\n');
  await run.logged(/^reloaded$/);
  const { backends } = (await call(`${await adminUrl(run)}/api/status`)).json;
  expect(backends).toMatchObject([{ name: '1.1', address: '10.0.0.104' }]);
  await run.logged(/backends\[0\]\.name: .*Quote it: "1\.1" changes nothing, and "1\.10"/, 2);
});

test('a suffix and a test packet keep their IPv6 form, and a source or a TAP address does not', () => {
  const { vips, source, port } = meaningOf({
    port: { pci: '0000:3b:00.0', tap: { addresses: '::ffff:192.0.2.11/120' } },
    source: ['192.0.2.11', '::ffff:192.0.2.11'],
    prefixGroups: { edge: { prefixes: '2001:db8::/64', suffixBits: 64 } },
    pools: { web: { backends: [A] } },
    vips: { www: { prefixGroup: 'edge', suffix: '::ffff:0:7', port: 80, pools: ['web'] } },
  });
  expect(vips[0].match.suffix.text).toBe('::ffff:0:7');
  expect(port.tap.addresses).toMatchObject([{ address: { text: '192.0.2.11' }, length: 24 }]);
  expect(backendsOf([segment(1, 'S', { from: '::ffff:0:1', to: '::ffff:0:2' })])).toEqual(['::ffff:0:2']);
  expect([source].flat()).toHaveLength(1);
});

import { expect, test } from 'vitest';
import { catalogue } from '../../plugins/built-in.ts';
import { fingerprintOf } from './fingerprint.ts';
import { resolveConfig } from './resolve.ts';

const tcp = { type: 'tcp', port: 80 };
const http = { type: 'http', port: 80, interval: '1s', headers: { authorization: 'one' } };
const backends = ['10.0.0.1', { address: '2001:db8::1', weight: 2 }];
const www = { address: '203.0.113.10', port: [80, 81], pools: ['web'] };

function fingerprint({ pool = {}, vip = {}, ...top } = {}) {
  const data = {
    pools: { web: { backends, checks: [tcp, http], ...pool } },
    vips: { www: { ...www, ...vip }, dns: { ...www, port: 53 } },
    ...top,
  };
  return fingerprintOf(resolveConfig({ file: 'config', data }, { catalogue }).config);
}

test.each([
  ["the machine's own keys", { port: 'lab', cpus: [0, 1], source: '192.0.2.1', mtu: 9000 }],
  ['plugin options', { plugins: [{ use: 'admin', options: { token: 'secret' } }] }],
  ['the order of backends and checks', { pool: { backends: backends.toReversed(), checks: [http, tcp] } }],
  ['the order of VIPs', { vips: { dns: { ...www, port: 53 }, www } }],
  ['spelling', { vip: { address: ' 203.0.113.10/32', port: '80-81', protocol: 'TCP', tableSize: 65_537 } }],
  [
    'the scale of weights',
    {
      pool: {
        backends: [
          { address: '10.0.0.1', weight: 3 },
          { address: '2001:DB8:0::1', weight: 6 },
        ],
      },
    },
  ],
  ['how pools nest', { pools: { web: { pools: ['inner'] }, inner: { backends, checks: [tcp, http] } } }],
  [
    'a secret in a check',
    { pool: { checks: [tcp, { ...http, interval: '1000ms', headers: { authorization: 'two' } }] } },
  ],
])('%s leaves the fingerprint as it is', async (_, change) => {
  expect(await fingerprint(change)).toBe(await fingerprint());
});

test('each change to what is served gives another fingerprint', async () => {
  const changes = [
    {},
    { hashSeed: 1 },
    { vip: { address: '203.0.113.11' } },
    { vip: { port: 80 } },
    { vip: { protocol: 'udp' } },
    { vip: { tableSize: 251 } },
    { vip: { encap: 'ipip' } },
    { pool: { checks: [tcp] } },
    { pool: { backends: ['10.0.0.1', '2001:db8::1'] } },
    { pool: { backends: [{ address: '10.0.0.1', name: 'a' }, backends[1]] } },
    { pool: { backends: ['10.0.0.2', backends[1]] } },
  ];
  expect(new Set(await Promise.all(changes.map((change) => fingerprint(change)))).size).toBe(changes.length);
});

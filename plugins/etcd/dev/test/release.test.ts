// What the first release wrote still opens. See release/README.md.
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startSite } from '../../../../dev/test/support/release.ts';
import { fingerprintOf } from '../../../../runtime/config/fingerprint.ts';
import { loadConfig } from '../../../load.ts';

test("while etcd is away, a balancer finds the release's copy and serves all of it", async () => {
  const site = await startSite(join(import.meta.dirname, 'release'));
  const run = await site.run('follower.config.json');
  const { config: pushed } = await loadConfig(site.path('fleet.config.yaml'));
  expect(run.log()).toContain('the last good copy serves');
  expect(JSON.parse(await site.get('/api/status'))).toMatchObject({
    config: { origin: 'etcd:/maglev/config', fingerprint: await fingerprintOf(pushed) },
    etcd: { key: '/maglev/config', connected: false, revision: 2 },
    vips: [
      { name: 'www', address: '203.0.113.10', service: 'tcp 80,443', backends: 3 },
      { name: 'dns', address: '2001:db8:f::53', service: 'udp 53', backends: 4 },
      { name: 'api', address: 'edge + 0.0.0.7 (8 bits)', service: 'tcp 8000-8100', backends: 3 },
    ],
    backends: [
      { name: '1.1', address: '198.51.100.3' },
      { name: '198.51.100.1', address: '198.51.100.1' },
      { name: 'café', address: '198.51.100.2' },
      { name: '2001:db8:b::4', address: '2001:db8:b::4' },
    ],
  });
});

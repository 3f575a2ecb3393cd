// Balancers that follow a real etcd on loopback.
import { expect, test } from 'vitest';
import { scratch, startRun } from '../../../../dev/test/support/command.ts';
import { adminUrl, call, freePort, offlineMachine } from '../../../../dev/test/support/http.ts';
import { A, B, C, configWith, D } from '../../../../dev/test/support/scenario.ts';
import { startEtcd, startLink, until } from './support.ts';

test('a balancer follows the key through bad values, a cut and a compaction, and starts without etcd', async () => {
  const { path, write, maglev } = scratch();
  const etcd = await startEtcd();
  const put = (backends) => {
    const { pools, vips } = configWith(backends);
    return etcd.client.put(Buffer.from(JSON.stringify({ pools, vips })));
  };
  const link = await startLink(etcd.url);
  const machine = offlineMachine();
  const options = {
    endpoints: [`http://127.0.0.1:${await freePort()}`, link.url],
    cacheFile: 'copy.json',
    timeout: '30s',
  };
  const plugins = [...machine.plugins, { use: 'etcd', options }];
  write('local.json', { ...machine, source: '192.0.2.11', plugins, pools: {}, vips: {} });

  write('bad.json', configWith([A], { plugins, vip: { pools: ['wbe'] } }));
  write('fleet.json', configWith([A], { port: { interface: 'other0' }, plugins }));
  const [bad, good] = await Promise.all([
    maglev(['push', 'bad.json']),
    maglev(['push', 'fleet.json', '--json']),
  ]);
  expect(bad).toMatchObject({ status: 1, stderr: expect.stringContaining('vips.www.pools[0]') });
  const pushed = JSON.parse(good.stdout);
  const stored = await etcd.client.get({ withValue: true });
  expect([stored.revision, Object.keys(JSON.parse(stored.value))]).toEqual([
    pushed.revision,
    ['pools', 'vips'],
  ]);

  let run = await startRun([path('local.json')]);
  const status = async () => (await call(`${await adminUrl(run)}/api/status`)).json;
  const backends = async () => (await status()).backends.map(({ address }) => address);
  expect(await status()).toMatchObject({
    config: { origin: 'etcd:/maglev/config', fingerprint: pushed.fingerprint },
    etcd: { connected: true, revision: pushed.revision },
  });

  await put([A, B]);
  await until(async () => expect(await backends()).toEqual([A, B]));
  run.child.kill('SIGHUP');
  await run.logged(/^reloaded$/, 3);
  await etcd.client.put(Buffer.from('{"pools": '));
  await run.logged(/reload refused.*etcd:\/maglev\/config/);
  await put([A, B]);
  await until(async () => expect((await status()).config.lastWasRefused).toBe(false));
  await etcd.post('kv/deleterange', { key: btoa('/maglev/config') });
  await run.logged(/etcd has no key/);
  expect(await backends()).toEqual([A, B]);

  link.isCut = true;
  link.reset();
  await run.logged(/etcd failed/);
  expect((await call(`${await adminUrl(run)}/metrics`)).text).toContain('maglev_etcd_connected 0');
  await put([C]);
  const revision = await put([C, D]);
  await etcd.post('kv/compaction', { revision, physical: true });
  link.isCut = false;
  await until(async () => expect((await status()).etcd).toMatchObject({ connected: true, revision }));
  expect(await backends()).toEqual([C, D]);

  // The copy is saved before the next value is read, and a refused value does not replace it.
  await put(['not an address']);
  await run.logged(/reload refused/, 2);
  await etcd.kill();
  expect((await run.stop()).status).toBe(0);
  run = await startRun([path('local.json')]);
  await run.logged(/the last good copy serves/);
  expect(await backends()).toEqual([C, D]);
  expect((await status()).etcd).toMatchObject({ connected: false, revision });
  expect(await maglev(['push', 'fleet.json', '--etcd', etcd.url])).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('ECONNREFUSED'),
  });
});

// Balancers that follow a real etcd on loopback.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { pipeline } from 'node:stream';
import { expect, onTestFinished, test, vi } from 'vitest';
import { EtcdClient } from '../plugins/etcd/client.ts';
import { optionsSchema } from '../plugins/etcd/options.ts';
import { scratch, startRun } from './support/command.ts';
import { adminUrl, call, freePort, offlineMachine, startDaemon } from './support/http.ts';
import { A, B, C, configWith, D } from './support/scenario.ts';

const until = (condition) => vi.waitFor(condition, { timeout: 60_000, interval: 50 });

async function startEtcd(folder) {
  const [url, peer] = [`http://127.0.0.1:${await freePort()}`, `http://127.0.0.1:${await freePort()}`];
  const flags = {
    'data-dir': folder,
    'listen-client-urls': url,
    'advertise-client-urls': url,
    'listen-peer-urls': peer,
    'initial-advertise-peer-urls': peer,
    'initial-cluster': `default=${peer}`,
    'heartbeat-interval': 20,
    'election-timeout': 200,
  };
  const kill = startDaemon(
    'etcd',
    Object.entries(flags).map(([name, value]) => `--${name}=${value}`),
  );
  const client = new EtcdClient(optionsSchema.parse({ endpoints: url, timeout: '30s' }));
  await until(() => client.get({ withValue: false }));
  const post = async (path, body) =>
    expect((await call(`${url}/v3/${path}`, { method: 'POST', body })).status).toBe(200);
  const put = (backends) => {
    const { pools, vips } = configWith(backends);
    return client.put(Buffer.from(JSON.stringify({ pools, vips })));
  };
  return { url, kill, client, post, put };
}

/** A way to etcd that the test can cut. */
async function startLink(to) {
  const sockets = new Set();
  const link = { isCut: false, url: '', cut: () => {} };
  const server = createServer((socket) => {
    sockets.add(socket);
    if (link.isCut) socket.destroy();
    else pipeline(socket, connect(Number(new URL(to).port), '127.0.0.1'), socket, () => {});
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close());
  link.url = `http://127.0.0.1:${server.address().port}`;
  link.cut = () => {
    link.isCut = true;
    for (const socket of sockets) socket.destroy();
  };
  return link;
}

test('a balancer follows the key through bad values, a cut and a compaction, and starts without etcd', async () => {
  const { path, write, maglev } = scratch();
  const etcd = await startEtcd(path('etcd'));
  const link = await startLink(etcd.url);
  const machine = offlineMachine();
  const options = {
    endpoints: [`http://127.0.0.1:${await freePort()}`, link.url],
    cacheFile: path('copy.json'),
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

  await etcd.put([A, B]);
  await until(async () => expect(await backends()).toEqual([A, B]));
  run.child.kill('SIGHUP');
  await run.logged(/^reloaded$/, 3);
  await etcd.client.put(Buffer.from('{"pools": '));
  await run.logged(/reload refused.*etcd:\/maglev\/config/);
  await etcd.post('kv/deleterange', { key: btoa('/maglev/config') });
  await run.logged(/etcd has no key/);
  expect(await backends()).toEqual([A, B]);

  link.cut();
  await run.logged(/etcd failed/);
  expect((await call(`${await adminUrl(run)}/metrics`)).text).toContain('maglev_etcd_connected 0');
  await etcd.put([C]);
  const revision = await etcd.put([C, D]);
  await etcd.post('kv/compaction', { revision, physical: true });
  link.isCut = false;
  await until(async () => expect((await status()).etcd).toMatchObject({ connected: true, revision }));
  expect(await backends()).toEqual([C, D]);

  // The copy is saved before the next value is read, and a refused value does not replace it.
  await etcd.put(['not an address']);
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

test('the client signs in, and a watch ends at a change or a compaction', async () => {
  const etcd = await startEtcd(scratch().path('etcd'));
  const first = await etcd.put([A]);
  await etcd.post('auth/user/add', { name: 'root', password: 'right' });
  await etcd.post('auth/user/grant', { user: 'root', role: 'root' });
  await etcd.put([B]);
  await etcd.post('kv/compaction', { revision: await etcd.put([C]), physical: true });
  await etcd.post('auth/enable', {});
  const signIn = (password) =>
    new EtcdClient(optionsSchema.parse({ endpoints: etcd.url, user: 'root', password, timeout: '30s' }));
  await expect(signIn('wrong').get({ withValue: true })).rejects.toThrow('authentication failed');

  const client = signIn('right');
  const { storeRevision } = await client.get({ withValue: false });
  const { signal } = new AbortController();
  await client.watch(first - 1, signal);
  let ended = false;
  const watch = client.watch(storeRevision, signal).then(() => {
    ended = true;
  });
  for (let i = 0; i < 5; i++) await client.get({ withValue: false });
  expect(ended).toBe(false);
  await client.put(Buffer.from('{}'));
  await watch;
});

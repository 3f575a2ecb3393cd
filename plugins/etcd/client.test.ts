// The client, against real etcd members on loopback.
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchFolder } from '../../testing/scratch.ts';
import { clientOf, startCluster, startEtcd, startLink, until } from './dev/test/support.ts';
import { Gateway } from './gateway.ts';
import { optionsSchema } from './options.ts';

const folder = scratchFolder();
const read = async (client) => String((await client.get({ withValue: true })).value);
const write = (client, text) => client.put(Buffer.from(text));

/** Signed by `ca`, or else by itself. */
function certify(name, subject, ca?) {
  const [certFile, keyFile] = ['pem', 'key'].map((end) => join(folder, `${name}.${end}`));
  const make =
    'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -addext subjectAltName=IP:127.0.0.1';
  const signer = ca ? ['-CA', ca.certFile, '-CAkey', ca.keyFile] : [];
  const args = [...make.split(' '), '-subj', subject, '-out', certFile, '-keyout', keyFile, ...signer];
  execFileSync('openssl', args, { stdio: 'pipe' });
  return { certFile, keyFile };
}

test('a watch ends at a change, at a compaction, or in silence; and too large a value is explained', async () => {
  const { client, post } = await startEtcd({ 'max-request-bytes': 10_000 });
  const first = await write(client, 'a');
  await write(client, 'b');
  const last = await write(client, 'c');
  await post('kv/compaction', { revision: last, physical: true });
  expect(await client.watch(first - 1, 20_000)).toBe('lost');
  await until(async () => expect(await client.watch(last, 100)).toBe('quiet'));
  const watch = client.watch(last, 20_000);
  await write(client, 'd');
  expect(await watch).toBe('changed');
  // etcd refuses the first, and gRPC the second.
  for (const size of [20_000, 600_000])
    await expect(client.put(randomBytes(size))).rejects.toThrow('--max-request-bytes');
});

test('a write that was given up on cannot undo a later one', async () => {
  const etcd = await startEtcd();
  const link = await startLink(etcd.url);
  let late = '';
  link.onRequest = (text, socket) => {
    if (text.includes('/kv/range')) return false;
    socket.on('data', (chunk) => {
      late += chunk;
      if (late.endsWith('}')) socket.destroy();
    });
    return socket.resume();
  };
  await write(clientOf({ endpoints: [link.url, etcd.url] }), 'old');
  await write(etcd.client, 'new');
  const socket = link.open();
  socket.write(late);
  expect(String(await once(socket, 'data'))).toMatch(/^HTTP\/1.1 200/);
  socket.destroy();
  expect(await read(etcd.client)).toBe('new');
});

test('a user is served before authentication is on, after, once the token is void, and when it is off again', async () => {
  const { url, post, client: nobody } = await startEtcd();
  const client = clientOf({ endpoints: url, user: 'root', password: 'right' });
  await write(client, 'a');
  await post('auth/user/add', { name: 'root', password: 'right' });
  await post('auth/user/grant', { user: 'root', role: 'root' });
  await post('auth/enable', {});
  expect(await client.watch((await write(client, 'b')) - 1, 20_000)).toBe('changed');
  await expect(read(nobody)).rejects.toThrow('Set user and password');
  const wrong = clientOf({ endpoints: url, user: 'root', password: 'wrong' });
  await expect(read(wrong)).rejects.toThrow('authentication failed');

  const root = new Gateway(
    optionsSchema.parse({ endpoints: url, user: 'root', password: 'right', timeout: '20s' }),
  );
  await root.call('auth/user/changepw', { name: 'root', password: 'right' });
  expect(await read(client)).toBe('b');
  await root.call('auth/disable', {});
  expect(await read(client)).toBe('b');
});

test('three members with TLS serve through the loss of their leader, and one alone gives no old value', async () => {
  const ca = certify('ca', '/CN=ca');
  const [server, own, named] = [
    certify('server', '/CN=etcd', ca),
    certify('own', '/O=maglev', ca),
    certify('named', '/CN=maglev', ca),
  ];
  const tls = { caFile: ca.certFile, ...own };
  const flags = {
    'cert-file': server.certFile,
    'key-file': server.keyFile,
    'trusted-ca-file': ca.certFile,
    'client-cert-auth': true,
  };
  const members = await startCluster(3, { flags, tls });
  const [{ url }] = members;
  await expect(read(clientOf({ endpoints: url }))).rejects.toThrow('Set tls.caFile');
  // A reset may overtake the alert that gives the cause.
  await until(() =>
    expect(read(clientOf({ endpoints: url, tls: { caFile: ca.certFile } }))).rejects.toThrow(
      'Set tls.certFile',
    ),
  );
  expect(() => clientOf({ endpoints: url.replace('https', 'http'), tls })).toThrow('Write https://');

  const user = { user: 'root', password: 'right' };
  const gatewayOf = (endpoints) =>
    new Gateway(optionsSchema.parse({ endpoints, tls, ...user, timeout: '20s' }));
  const gateway = gatewayOf(url);
  await gateway.call('auth/user/add', { name: 'root', password: 'right' });
  await gateway.call('auth/user/grant', { user: 'root', role: 'root' });
  await gateway.call('auth/enable', {});
  const client = clientOf({ endpoints: url, tls: { ...tls, ...named }, ...user });
  await expect(read(client)).rejects.toThrow('no common name');
  // A renewed certificate is used with no restart.
  for (const file of ['certFile', 'keyFile']) copyFileSync(own[file], named[file]);
  await write(client, 'a');

  const [leader, ...others] = await until(async () => {
    const states = await Promise.all(members.map((one) => gatewayOf(one.url).call('maintenance/status', {})));
    const at = states.findIndex(({ leader, header }) => leader === header.member_id);
    expect(at).not.toBe(-1);
    return [members[at], ...members.toSpliced(at, 1)];
  });
  const fleet = clientOf({ endpoints: [leader, ...others].map((one) => one.url), tls, ...user });
  const revision = await write(fleet, 'b');
  await leader.kill();
  await write(clientOf({ endpoints: others[1].url, tls, ...user }), 'c');
  expect(await read(fleet)).toBe('c');
  expect(await fleet.watch(revision, 20_000)).toBe('changed');

  await others[0].kill();
  await expect(read(clientOf({ endpoints: others[1].url, tls, ...user, timeout: '200ms' }))).rejects.toThrow(
    'no answer',
  );
});

import { AsyncLocalStorage } from 'node:async_hooks';
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { request } from 'node:http';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { call } from '../../dev/test/support/http.ts';
import { logTo } from '../../platform/log.ts';
import { schemas, z } from '../../runtime/api.ts';
import { scratchFolder } from '../../testing/scratch.ts';
import { adminClient } from './commands/client.ts';
import { describeApi } from './openapi.ts';
import { optionsSchema } from './options.ts';
import { AdminServer } from './server.ts';

const folder = scratchFolder();
const token = 'right';
const POST = { method: 'POST', token, body: { port: 80 } };

/** `open` makes it treat loopback as it treats any other address. */
async function start(given = { token }, { open = false } = {}) {
  const server = new AdminServer(logTo(() => {}));
  onTestFinished(() => server.close());
  const openapi = { summary: 'A route' };
  server.add({
    method: 'GET',
    path: '/',
    token: false,
    openapi,
    handle: ({ authorized }) => ({ authorized }),
  });
  server.add({
    method: 'POST',
    path: '/set',
    token: true,
    openapi,
    handle: (it) => it.json(z.strictObject({ port: schemas.port })),
  });
  const options = optionsSchema.parse({ listen: 0, ...given });
  const url = await server.listen({ ...options, listen: { ...options.listen, loopback: !open } });
  return { url, server, status: async (path, more) => (await call(url + path, more)).status };
}

test('on loopback, reading needs no token and changing needs the right one', async () => {
  const { url, status } = await start();
  expect((await call(url)).json).toEqual({ authorized: false });
  expect((await call(url, { token })).json).toEqual({ authorized: true });
  expect((await call(`${url}/set`, POST)).json).toEqual({ port: 80 });
  for (const wrong of ['', 'wrong', 'righ', 'right2'])
    expect(await status('/set', { ...POST, token: wrong })).toBe(401);
  expect(await status('/', { token: 'wrong' })).toBe(401);
  expect(await status('/nowhere')).toBe(404);
  expect(await status('/set')).toBe(405);
});

test('/api/flows answers 409 while no plugin tracks flows', async () => {
  const { url, status } = await start();
  expect(await status('/api/flows')).toBe(401);
  expect(await call(`${url}/api/flows`, { token })).toMatchObject({
    status: 409,
    json: { error: 'no flows are tracked, since the conntrack plugin is off' },
  });
});

test('with no token, a change is refused with a message that says how to set one', async () => {
  const { status, json } = await call(`${(await start({})).url}/set`, POST);
  expect(status).toBe(401);
  expect(json.error).toContain('MAGLEV_ADMIN_TOKEN');
});

test("on another address everything needs the token, and a browser's password only reads", async () => {
  expect(
    ['0.0.0.0:1', '[::]:1', '127.0.0.2:1', '[::1]:1', ' LocalHost:1'].map(
      (listen) => optionsSchema.parse({ listen }).listen.loopback,
    ),
  ).toEqual([false, false, true, true, true]);
  await expect(start({}, { open: true })).rejects.toThrow('needs a token');
  const { url, status } = await start({ token }, { open: true });
  expect(await call(url)).toMatchObject({
    status: 401,
    headers: { 'www-authenticate': 'Basic realm="maglev"' },
  });
  const headers = { authorization: `Basic ${btoa(`anyone:${token}`)}` };
  expect(await status('/', { headers })).toBe(200);
  expect(await status('/set', { ...POST, headers })).toBe(401);
});

test('a page from another origin, or under a rebound name, is refused', async () => {
  const { url, status } = await start({ token, hosts: 'LB.example' });
  for (const origin of ['http://other.example', 'null', 'http://127.0.0.1:1']) {
    expect(await status('/set', { ...POST, headers: { origin } })).toBe(403);
  }
  expect(await status('/set', { ...POST, headers: { origin: url } })).toBe(200);
  expect(await status('/', { headers: { 'sec-fetch-site': 'cross-site', 'sec-fetch-dest': 'script' } })).toBe(
    403,
  );
  expect(
    await status('/', { headers: { 'sec-fetch-site': 'cross-site', 'sec-fetch-dest': 'document' } }),
  ).toBe(200);
  expect(await status('/', { headers: { host: 'other.example', origin: 'http://other.example' } })).toBe(403);
  for (const host of ['lb.example:80', 'localhost:1', '[::1]:1'])
    expect(await status('/', { headers: { host } })).toBe(200);
});

test('a bad body gets 400 with its key path', async () => {
  const { url } = await start();
  const { status, json } = await call(`${url}/set`, { ...POST, body: { port: 0, prot: 1 } });
  expect(status).toBe(400);
  expect(json.problems.map(({ path }) => path)).toEqual(['port', 'prot']);
  for (const body of ['{', 'null', ''])
    expect((await call(`${url}/set`, { ...POST, body })).status).toBe(400);
  expect((await call(`${url}/set`, { ...POST, body: '\ufeff{"port":1}\r\n' })).status).toBe(200);
});

test.each([
  ['says its length', { 'content-length': 2 ** 30 }, 1],
  ['waits for leave to send', { 'content-length': 2 ** 30, expect: '100-continue' }, 0],
  ['comes in chunks', {}, 70_000],
])('an oversize body that %s gets 413 before its end', async (_, headers, bytes) => {
  const { url } = await start();
  const sent = request(`${url}/set`, {
    method: 'POST',
    headers: { authorization: `Bearer ${token}`, ...headers },
  });
  onTestFinished(() => void sent.destroy());
  sent.on('error', () => {}).write(Buffer.alloc(bytes, ' '));
  expect((await once(sent, 'response'))[0].statusCode).toBe(413);
});

test('a taken port or route, a route that changes things freely, and a missing file are errors', async () => {
  const { url, server } = await start();
  await expect(start({ listen: new URL(url).host })).rejects.toThrow('Is another balancer running?');
  await expect(start({ tokenFile: join(folder, 'none') })).rejects.toThrow('cannot read the token file');
  expect(() => server.add(server.routes[0])).toThrow('is taken');
  expect(() => server.add({ ...server.routes[1], path: '/free', token: false })).toThrow(
    'must need the token',
  );
});

test("the commands' client speaks TLS, with a token file as Windows saves it", async () => {
  const [certFile, keyFile, tokenFile] = ['cert', 'key', 'token'].map((name) => join(folder, name));
  const make =
    'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=lb -addext subjectAltName=IP:127.0.0.1';
  execFileSync('openssl', [...make.split(' '), '-out', certFile, '-keyout', keyFile], { stdio: 'pipe' });
  writeFileSync(tokenFile, `\ufeff${token}\r\n`, 'utf16le');
  const { url } = await start({ tokenFile, tls: { certFile, keyFile } });
  const get = async (flags) => (await adminClient({ admin: url, ...flags })).json('GET', '/');
  expect(await get({ token, caFile: certFile })).toEqual({ authorized: true });
  await expect(get({})).rejects.toThrow('--ca-file');
});

test('the read-only token reads from another host, and does nothing else', async () => {
  const readOnlyTokenFile = join(folder, 'read-only');
  writeFileSync(readOnlyTokenFile, 'reader\n');
  const { url, server, status } = await start({ token, readOnlyTokenFile }, { open: true });
  server.add({ ...server.routes[0], path: '/secret', token: true });
  expect((await call(url, { token: 'reader' })).json).toEqual({ authorized: false });
  expect(await status('/', { headers: { authorization: `Basic ${btoa(':reader')}` } })).toBe(200);
  expect(await status('/secret', { token: 'reader' })).toBe(403);
  expect((await call(`${url}/set`, { ...POST, token: 'reader' })).json.error).toContain('read-only');
  expect([await status('/'), await status('/', { token: 'other' })]).toEqual([401, 401]);

  const alone = await start({ readOnlyToken: 'reader' }, { open: true });
  expect(await alone.status('/', { token: 'reader' })).toBe(200);
  expect(await alone.status('/set', { ...POST, token: 'reader' })).toBe(401);
  await expect(start({ token: 'reader', readOnlyTokenFile })).rejects.toThrow('is the same as the token');
});

test('a path with parameters matches, after any with fixed text, and OpenAPI shows it in braces', async () => {
  const { url, server, status } = await start();
  const add = (path, more = {}) =>
    server.add({ ...server.routes[0], path, handle: ({ params }) => ({ path, ...params }), ...more });
  add('/api/acl/:id');
  add('/api/acl/:id', { method: 'DELETE', token: true });
  add('/api/acl/all');
  add('/api/:kind/{id}/naïve');
  const get = async (path) => (await call(url + path)).json;
  expect(await get('/api/acl/192.0.2.0%2F24?a=b')).toEqual({ path: '/api/acl/:id', id: '192.0.2.0/24' });
  expect(await get('/api/acl/all')).toEqual({ path: '/api/acl/all' });
  expect(await get('/api/a/b/na%C3%AFve')).toMatchObject({ kind: 'a', id: 'b' });
  expect((await get('/api/acl/%ff')).problems).toMatchObject([{ path: 'id' }]);
  for (const path of ['/api/acl', '/api/acl/', '/api/acl/1/2']) expect(await status(path)).toBe(404);
  expect(await status('/api/acl/all', { method: 'DELETE' })).toBe(401);
  expect((await call(`${url}/api/acl/all`, { method: 'DELETE', token })).json.id).toBe('all');
  expect((await call(`${url}/api/acl/all`, POST)).headers.allow).toBe('GET, DELETE');
  expect(describeApi(server.table.entries, true).paths['/api/acl/{id}'].get.parameters).toEqual([
    { name: 'id', in: 'path', required: true, schema: { type: 'string' } },
  ]);

  expect(() => add('/api/acl/:name')).toThrow('is taken');
});

test.each(['api/x', '/x/*', '/x/:id?', '/x?a=b', '/x/:a.json', '/:a/:a'])(
  'the route %s gets a warning',
  (path) => {
    const log = [];
    const server = new AdminServer(logTo((_, message) => log.push(message)));
    server.add({ method: 'GET', path, token: false, openapi: { summary: 'A route' }, handle: () => ({}) });
    expect(log).toEqual([expect.stringContaining(`the admin route GET ${path}`)]);
  },
);

test('a handler runs in the async context in which its route was added', async () => {
  const { url, server } = await start();
  const owner = new AsyncLocalStorage();
  owner.run('mine', () =>
    server.add({ ...server.routes[0], path: '/who', handle: () => [owner.getStore()] }),
  );
  expect((await call(`${url}/who`)).json).toEqual(['mine']);
});

import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { get } from 'node:https';
import { connect } from 'node:net';
import { join } from 'node:path';
import { connect as connectTls } from 'node:tls';
import { expect, onTestFinished, test, vi } from 'vitest';
import { call } from '../../dev/test/support/http.ts';
import { logTo } from '../../platform/log.ts';
import { MAX_CONFIG_BYTES } from '../../runtime/api.ts';
import { scratchFolder } from '../../testing/scratch.ts';
import { optionsSchema } from './options.ts';
import { AdminServer } from './server.ts';

const folder = scratchFolder();
const token = 'right';
const CROWD = 300;
const until = (condition) => vi.waitFor(condition, { timeout: 20_000, interval: 10 });
const ask = (path, more = '') => `GET ${path} HTTP/1.1\r\nHost: localhost\r\n${more}\r\n`;

/** `/wait` and `/upload` answer when the test calls `release`. */
async function start(given = {}) {
  const server = new AdminServer(logTo(() => {}));
  onTestFinished(() => server.close());
  const counts = { large: 0, wait: 0, upload: 0 };
  let release;
  const released = new Promise((resolve) => {
    release = resolve;
  });
  const large = Buffer.alloc(2 ** 24);
  const add = (method, path, handle) =>
    server.add({ method, path, token: method !== 'GET', openapi: { summary: path }, handle });
  add('GET', '/', () => ({}));
  add('GET', '/large', (it) => {
    counts.large++;
    it.stream('text/plain').write(large);
  });
  add('GET', '/wait', () => ++counts.wait && released);
  add('PUT', '/upload', async (it) => {
    const { length } = await it.bytes(MAX_CONFIG_BYTES);
    counts.upload++;
    if (length > 100) await released;
  });
  const url = await server.listen(optionsSchema.parse({ listen: 0, token, ...given }));
  return { url, port: Number(new URL(url).port), counts, release };
}

/** Clients that send a text and then neither send nor read. */
async function crowd(port, text, count = CROWD) {
  const sockets = [];
  onTestFinished(() => sockets.forEach((socket) => void socket.destroy()));
  while (sockets.length < count) {
    const socket = connect(port, '127.0.0.1').on('error', () => {});
    sockets.push(socket);
    await once(socket, 'connect');
    socket.write(text);
  }
  return sockets;
}

test.each([
  ['say nothing', ''],
  ['never finish their headers', 'GET / HTTP/1.1\r\nHost: loc'],
  ['keep their connections alive', ask('/')],
  ['never finish a body', ask('/', 'Content-Length: 9\r\n')],
  ['do not read their answers', ask('/large')],
  ['wait for a slow route', ask('/wait')],
])("clients that %s keep no other out, and end no operator's request", async (_, text) => {
  const { url, port, counts, release } = await start();
  const operator = call(`${url}/wait`, { token });
  await until(() => expect(counts.wait).toBe(1));
  await crowd(port, text);
  expect((await call(url)).status).toBe(200);
  release();
  expect((await operator).status).toBe(200);
});

test('TLS handshakes that never finish keep no other client out, and the oldest are closed', async () => {
  const [certFile, keyFile] = ['cert', 'key'].map((name) => join(folder, name));
  const make =
    'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=lb -addext subjectAltName=IP:127.0.0.1';
  execFileSync('openssl', [...make.split(' '), '-out', certFile, '-keyout', keyFile], { stdio: 'pipe' });
  const { url, port, counts, release } = await start({ tls: { certFile, keyFile } });
  const ca = readFileSync(certFile);
  const statusOf = async (path) =>
    (await once(get(url + path, { ca, agent: false }), 'response'))[0].statusCode;
  const silent = connectTls({ port, host: '127.0.0.1', ca }).on('error', () => {});
  await once(silent.resume(), 'secureConnect');
  const slow = statusOf('/wait');
  await until(() => expect(counts.wait).toBe(1));

  const [oldest] = await crowd(port, '\x16\x03\x01');
  expect(await statusOf('/')).toBe(200);
  await until(() => expect([silent.destroyed, oldest.destroyed]).toEqual([true, true]));
  release();
  expect(await slow).toBe(200);
});

test('pipelined requests are answered one at a time, as the client reads', async () => {
  const { url, port, counts } = await start();
  const [socket] = await crowd(port, ask('/large').repeat(5), 1);
  await until(() => expect(counts.large).toBeGreaterThan(0));
  await call(url);
  expect(counts.large).toBe(1);
  socket.resume();
  await until(() => expect(socket.bytesRead).toBeGreaterThan(5 * 2 ** 24));

  const [greedy] = await crowd(port, ask('/wait').repeat(1000), 1);
  await until(() => expect(greedy.resume().destroyed).toBe(true));
  expect(counts.wait).toBeLessThan(2);
});

test('unread answers are bounded in bytes, and the oldest lose their connections', async () => {
  const { port, counts } = await start();
  const sockets = await crowd(port, ask('/large'), 12);
  await until(() => expect(counts.large).toBe(12));
  const [oldest, newest] = [sockets[0].resume(), sockets[11].resume()];
  await until(() => expect([oldest.destroyed, newest.bytesRead > 2 ** 24]).toEqual([true, true]));
  expect(oldest.bytesRead).toBeLessThan(2 ** 24);
});

test('large bodies past a bound get 503 while a small one passes, and the room comes back', async () => {
  const { url, counts, release } = await start();
  const upload = async (body) => (await call(`${url}/upload`, { method: 'PUT', token, body })).status;
  const full = Buffer.alloc(MAX_CONFIG_BYTES);
  const held = [upload(full), upload(full)];
  await until(() => expect(counts.upload).toBe(2));
  expect([await upload(full.subarray(0, 100_000)), await upload('{}')]).toEqual([503, 200]);
  release();
  expect(await Promise.all(held)).toEqual([200, 200]);
  expect(await upload(full)).toBe(200);
});

// Real etcd members on loopback, and a way to them that a test can cut.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { pipeline } from 'node:stream';
import { expect, onTestFinished, vi } from 'vitest';
import { scratch } from '../../../../dev/test/support/command.ts';
import { call, freePort, startDaemon } from '../../../../dev/test/support/http.ts';
import { EtcdClient } from '../../client.ts';
import { optionsSchema } from '../../options.ts';

export const until = (condition) => vi.waitFor(condition, { timeout: 25_000, interval: 20 });

export const clientOf = (options) => new EtcdClient(optionsSchema.parse({ timeout: '20s', ...options }));

/** Resolves when every member answers. `tls` is the client's option, for members whose `flags` turn TLS on. */
export async function startCluster(count, { flags = {}, tls = undefined } = {}) {
  const ports = new Set();
  while (ports.size < 2 * count) ports.add(await freePort());
  const urls = [...ports].map((port, i) => `${tls && i < count ? 'https' : 'http'}://127.0.0.1:${port}`);
  const peers = urls.splice(count);
  const { path } = scratch();
  const members = urls.map((url, i) => {
    const all = {
      name: `m${i}`,
      'data-dir': path(`m${i}`),
      'listen-client-urls': url,
      'advertise-client-urls': url,
      'listen-peer-urls': peers[i],
      'initial-advertise-peer-urls': peers[i],
      'initial-cluster': peers.map((peer, n) => `m${n}=${peer}`).join(),
      'heartbeat-interval': 20,
      'election-timeout': 200,
      'bcrypt-cost': 4,
      ...flags,
    };
    const kill = startDaemon(
      'etcd',
      Object.entries(all).map(([name, value]) => `--${name}=${value}`),
    );
    const post = async (route, body, headers = {}) => {
      const { status, json } = await call(`${url}/v3/${route}`, { method: 'POST', body, headers });
      expect(status).toBe(200);
      return json;
    };
    return { url, kill, post, client: clientOf({ endpoints: url, tls }) };
  });
  for (const { client } of members) await until(() => client.get({ withValue: false }));
  return members;
}

export async function startEtcd(flags = {}) {
  return (await startCluster(1, { flags }))[0];
}

/** `onRequest` sees each connection's first bytes, and returns true to deal with the connection itself. */
export async function startLink(to) {
  const sockets = new Set();
  const link = {
    to,
    url: '',
    isCut: false,
    onRequest: (_text, _socket) => false,
    open: () => connect(Number(new URL(link.to).port), '127.0.0.1'),
    reset() {
      for (const socket of sockets) socket.destroy();
    },
  };
  const server = createServer((socket) => {
    sockets.add(socket.on('error', () => {}));
    socket.once('data', (first) => {
      socket.pause().unshift(first);
      if (link.isCut) socket.destroy();
      else if (!link.onRequest(String(first), socket)) pipeline(socket, link.open(), socket, () => {});
    });
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close());
  link.url = `http://127.0.0.1:${server.address().port}`;
  return link;
}

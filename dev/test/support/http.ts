// An HTTP client that sends any header, and servers' processes that end with the test.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { request } from 'node:http';
import { createServer } from 'node:net';
import { text } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';

export async function call(url, { method = 'GET', token = '', headers = {}, body = undefined } = {}) {
  const sent = request(url, {
    method,
    agent: false,
    headers: { ...(token && { authorization: `Bearer ${token}` }), ...headers },
  });
  sent.end(typeof body === 'object' && !Buffer.isBuffer(body) ? JSON.stringify(body) : body);
  const [response] = await once(sent, 'response');
  const answer = await text(response);
  const json = response.headers['content-type']?.includes('json') ? JSON.parse(answer) : undefined;
  return { status: response.statusCode, headers: response.headers, text: answer, json };
}

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** Returns a function that kills the process, and waits for its end. */
export function startDaemon(command, args) {
  const child = spawn(command, args, { stdio: 'ignore' });
  const closed = once(child, 'close');
  const kill = async () => void (child.kill('SIGKILL') && (await closed));
  onTestFinished(kill);
  return kill;
}

/** The keys of a config for a balancer with no network, and `admin` on any free port. */
export function offlineMachine(vdev = 'net_null0,no-rx=1') {
  return {
    port: { vdev },
    nextHopMac: '02:00:00:00:00:02',
    plugins: [{ use: 'admin', options: { listen: 0 } }],
  };
}

export async function adminUrl(run) {
  return (await run.logged(/admin is listening/)).url;
}

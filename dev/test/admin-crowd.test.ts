// A running balancer under a crowd of admin clients that idle or leave.
import { once } from 'node:events';
import { request } from 'node:http';
import { connect } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { limits } from '../../core/config/limits.ts';
import { call } from './support/http.ts';
import { startPuppet, TOKEN, until } from './support/puppet.ts';
import { A, B, configWith, range } from './support/scenario.ts';

test('/healthz answers past 256 idle connections, and pushes whose clients have gone are not applied', async () => {
  const { url, get, post, wish } = await startPuppet(configWith([A]));
  const idle = range(256).map(() => connect(Number(new URL(url).port), '127.0.0.1').on('error', () => {}));
  onTestFinished(() => idle.forEach((socket) => void socket.destroy()));
  await Promise.all(idle.map((socket) => once(socket, 'connect')));
  expect((await call(`${url}/healthz`)).text).toBe('ok\n');

  await wish('holdsBuild', true);
  const { pools, vips } = configWith([A, B]);
  const statuses = [];
  const pushes = range(limits.waitingPushes + 5).map(() =>
    request(`${url}/api/config`, {
      method: 'PUT',
      agent: false,
      headers: { authorization: `Bearer ${TOKEN}` },
    })
      .on('response', ({ statusCode }) => statuses.push(statusCode))
      .on('error', () => {})
      .end(JSON.stringify({ pools, vips })),
  );
  await until(() => expect(statuses).toContain(503));
  expect(new Set(statuses)).toEqual(new Set([503]));
  await Promise.all(
    pushes.map((push) => push.closed || new Promise((resolve) => push.destroy().once('close', resolve))),
  );
  await get('/api/status');
  await wish('holdsBuild', false);
  expect((await post('/api/reload')).status).toBe(200);
  // The push that had begun, and the reload.
  expect((await get('/api/status')).config.accepted).toBe(2);
});

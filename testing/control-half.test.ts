import { Server } from 'node:net';
import { join } from 'node:path';
import { definePlugin, z } from 'maglev-lb';
import { admin, adminRoutes, bgp } from 'maglev-lb/plugins';
import { createRig, readCapture, tcp, writeCapture } from 'maglev-lb/testing';
import { expect, test, vi } from 'vitest';
import { canary } from '../examples/canary.ts';
import { scratchFolder } from './scratch.ts';

const scratch = scratchFolder();
const configWith = (plugins = [], vip = {}) => ({
  pools: {
    web: {
      backends: [
        { address: '198.51.100.1', name: 'a' },
        { address: '198.51.100.2', name: 'b' },
      ],
    },
    next: { backends: [{ address: '198.51.100.3', name: 'c' }] },
  },
  vips: { www: { address: '203.0.113.10', port: 80, pools: ['web'], tableSize: 101, ...vip } },
  plugins,
});
const flows = (first, flags = 'S') =>
  Array.from({ length: 20 }, (_, i) =>
    tcp({ from: '192.0.2.1', to: '203.0.113.10', sourcePort: first + i, flags }),
  );
const reached = (rig, frames) =>
  [...new Set(rig.verdicts(frames).map(({ reason, backend }) => reason ?? backend))].sort();

test('the hooks of a start and an end fire once each, in order, and packets flow during the drain', async () => {
  const events = [];
  const watcher = definePlugin({
    name: 'watcher',
    control({ hooks }) {
      for (const hook of ['start', 'drain', 'stop'])
        hooks[hook].tap('watcher', async () => events.push(await hook));
      hooks.forwarding.tap('watcher', (on) => events.push(on));
    },
  });
  const rig = await createRig(configWith([watcher()]));
  await expect(rig.drain()).rejects.toThrow('rig.start()');
  await rig.start();
  await expect(rig.start()).rejects.toThrow('only once');
  expect(() => rig.stop()).toThrow('rig.shutdown()');
  await rig.drain();
  expect(reached(rig, flows(1))).toEqual(['a', 'b']);
  await rig.shutdown();
  await rig.shutdown();
  expect(events).toEqual([true, 'start', 'drain', false, 'stop']);
});

test('a rig does not start a built-in plugin that would talk to its peers', async () => {
  const speaker = bgp({ asn: 65001, peers: [{ address: '127.0.0.1', asn: 65002 }] });
  await expect((await createRig(configWith([speaker]))).start()).rejects.toThrow('Add ["bgp"] to disable');
});

test("admin routes answer with no socket, through the server's own routing and guard", async () => {
  const listen = vi.spyOn(Server.prototype, 'listen');
  const echo = definePlugin({
    name: 'echo',
    control: (controller) =>
      controller.hooks.start.tap('echo', () => {
        controller.find(adminRoutes).add({
          method: 'POST',
          path: '/api/echo/:id',
          token: true,
          openapi: { summary: 'Echo' },
          handle: async (request) => ({
            ...request.params,
            ...request.query(z.object({ q: z.string().optional() })),
            ...(await request.json(z.object({ n: z.number() }))),
          }),
        });
      }),
  });
  const rig = await createRig(configWith([admin(), echo()]));
  const statusOf = async (...call) => (await rig.request(...call)).status;
  expect(await statusOf('GET', '/healthz')).toBe(503);
  await rig.start();
  expect(`${(await rig.request('GET', '/healthz')).body}`).toBe('ok\n');
  expect((await rig.request('POST', '/api/echo/7?q=x', { body: { n: 1 } })).json).toEqual({
    id: '7',
    q: 'x',
    n: 1,
  });
  const refused = [{ body: { n: 'one' } }, { token: false }, { body: 'x'.repeat(200_000) }];
  expect(await Promise.all(refused.map((call) => statusOf('POST', '/api/echo/7', call)))).toEqual([
    400, 401, 413,
  ]);
  expect(await statusOf('GET', '/api/none')).toBe(404);
  rig.send(flows(1));
  expect(`${(await rig.request('GET', '/metrics')).body}`).toContain(
    'maglev_packets_received_total{thread="0"} 20',
  );
  await rig.shutdown();
  expect(listen).not.toHaveBeenCalled();
  await expect((await createRig(configWith())).request('GET', '/')).rejects.toThrow('Add admin()');
});

test('a failed backend loses its flows, stays out across a reload, and gets new ones once restored', async () => {
  const rig = await createRig(configWith());
  expect(reached(rig, flows(1))).toEqual(['a', 'b']);
  await rig.fail('a');
  await rig.reload(configWith());
  expect(reached(rig, flows(1, 'A'))).toEqual(['b']);
  await rig.restore('198.51.100.1');
  expect([reached(rig, flows(1, 'A')), reached(rig, flows(100))]).toEqual([['b'], ['a', 'b']]);
  await Promise.all([rig.fail('a'), rig.fail('b')]);
  expect(reached(rig, flows(200))).toEqual(['no-backend']);
  await rig.reload(configWith([], { failOpen: true }));
  expect(reached(rig, flows(200))).toEqual(['a', 'b']);
  await expect(rig.fail('aa')).rejects.toThrow('no backend "aa". Did you mean "a"?');
  rig.stop();
});

test("a failed backend of a plugin's own pool loses its flows too", async () => {
  const rig = await createRig(configWith([canary({ vips: ['www'], clients: ['192.0.2.1'], pool: 'next' })]));
  expect(reached(rig, flows(1))).toEqual(['c']);
  await rig.fail('c');
  expect(reached(rig, flows(1, 'A'))).toEqual(['a', 'b']);
});

test('a capture keeps frames and their times', async () => {
  const path = join(scratch, 'frames.pcap');
  const [bare, frame] = flows(1);
  const timed = { frame, seconds: 1_700_000_000, nanoseconds: 5, originalLength: 1500 };
  writeCapture(path, [bare, timed]);
  expect(await readCapture(path)).toEqual([
    { frame: bare, seconds: 0, nanoseconds: 0, originalLength: 54 },
    timed,
  ]);
  await expect(readCapture(join(scratch, 'none.pcap'))).rejects.toThrow('none.pcap');
});

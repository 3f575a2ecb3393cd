import { expect, test } from 'vitest';
import { udp } from '../../platform/packets.ts';
import { checkTypes, defineCheckType } from '../../plugins/catalogue.ts';
import { defineKey, definePlugin, parseAddress, z } from '../../runtime/api.ts';
import { A, B, C, startBackends, startBalancer, until, VIP, WWW } from './health-support.ts';

test("a host in two pools that fails one pool's check is up for the other pool's VIP", async () => {
  const web = await startBackends();
  const api = await startBackends({ [A]: 503 });
  const lb = await startBalancer({
    pools: {
      web: { backends: [A, B], checks: [web.check()] },
      api: { backends: [A, C], checks: [api.check()] },
      bare: { backends: [A] },
    },
    vips: {
      www: WWW,
      api: { ...WWW, port: 81, pools: ['api'] },
      bare: { ...WWW, port: 82, pools: ['bare'] },
      both: { ...WWW, port: 83, pools: ['web', 'api'] },
    },
  });
  await until(() => expect(['www', 'api'].map(lb.serving)).toEqual([[A, B], [C]]));
  const since = expect.any(Number);
  const passes = { type: 'http', port: web.check().port, up: true, since, reason: undefined };
  const fails = { type: 'http', port: api.check().port, up: false, since, reason: 'status 503' };
  expect(lb.status.backend(A, 'www')).toMatchObject({ up: true, reason: undefined, checks: [passes] });
  expect(lb.status.backend(A, 'api')).toMatchObject({ up: false, reason: 'status 503', checks: [fails] });
  expect(lb.status.backend(A, 'both')).toMatchObject({ up: false, checks: [fails, passes] });
  expect(lb.status.backend(A).up).toBe(false);
  expect(lb.status.backend(A, 'bare')).toBeUndefined();
  expect(lb.status.backend(C, 'www')).toBeUndefined();
  expect(lb.status.backend(A, 'unknown')).toBeUndefined();
});

test("the reason of a backend that is down is of the check that it fails, not of another's slip", async () => {
  const backends = await startBackends({ [A]: (path) => (path === '/once' ? 503 : 200) });
  const checks = [backends.check({ path: '/once', interval: '1h' }), backends.check({ fall: 1000 })];
  const lb = await startBalancer({ pools: { web: { backends: [A], checks } }, vips: { www: WWW } });
  await until(() => expect(lb.status.backend(A).checks.map(({ up }) => up)).toEqual([false, true]));
  backends.answers[A] = 404;
  await until(() => expect(lb.status.backend(A).checks[1].reason).toBe('status 404'));
  expect(lb.status.backend(A).reason).toBe('status 503');
  expect(lb.status.backend(A, 'www').reason).toBe('status 503');
});

test("a flow that a plugin placed on another VIP's backend stays while that passes one VIP's checks", async () => {
  const backends = await startBackends();
  const chosen = defineKey('chosen');
  const placer = definePlugin({
    name: 'placer',
    control: ({ hooks }) =>
      hooks.build.tap('placer', (build) => {
        const { members } = build.vips.find(({ config }) => config.name === 'side');
        build.set(chosen, members.length > 0 ? [build.backendId(parseAddress(B))] : []);
      }),
    forward(pipeline) {
      pipeline.hooks.select.tap('placer', (batch) => {
        if (isPlacing) for (const id of pipeline.generation.get(chosen)) batch.select(0, id);
      });
    },
  });
  let isPlacing = true;
  const checked = (path) => ({ backends: [B], checks: [backends.check({ path })] });
  const lb = await startBalancer({
    pools: { web: { backends: [A] }, side: checked('/'), strict: checked('/strict') },
    vips: {
      www: WWW,
      side: { ...WWW, port: 81, pools: ['side'] },
      strict: { ...WWW, port: 82, pools: ['strict'] },
    },
    plugins: [placer()],
  });
  await until(() => expect(['side', 'strict'].map(lb.serving)).toEqual([[B], [B]]));
  const frame = udp({ from: '192.0.2.1', to: VIP, port: 80 });
  expect(lb.send(frame)).toBe(B);
  isPlacing = false;
  backends.answers[B] = (path) => (path === '/strict' ? 500 : 200);
  await until(() => expect(lb.status.vip('strict')).toBe('down'));
  expect(lb.send(frame)).toBe(B);
  backends.answers[B] = 500;
  await until(() => expect(lb.status.vip('side')).toBe('down'));
  expect(lb.send(frame)).toBe(A);
});

/** Checks that pass, but find this host out of sockets for the addresses in `starved`. */
function startStarved(starved, backends) {
  const type = defineCheckType({
    name: 'starved',
    options: z.strictObject({}),
    defaultPort: 0,
    async run({ address }) {
      if (starved.has(address.text))
        throw Object.assign(new Error('too many open files'), { code: 'EMFILE' });
    },
  });
  const plugin = definePlugin({
    name: 'starved',
    control: (controller) =>
      controller.hooks.check.tap('starved', () => controller.find(checkTypes).add(type)),
  });
  const checks = [{ type: 'starved', interval: '20ms' }];
  return startBalancer({ pools: { web: { backends, checks } }, vips: { www: WWW }, plugins: [plugin()] });
}

test('a check that cannot run is not shown as a pass, and moves no flow', async () => {
  const starved = new Set();
  const lb = await startStarved(starved, [A, B]);
  await until(() => expect(lb.serving()).toEqual([A, B]));
  starved.add(A).add(B);
  const unknown = { up: undefined, reason: 'this host is out of sockets (EMFILE)' };
  await until(() => expect(lb.status.backends()).toMatchObject([unknown, unknown]));
  expect(lb.status.backend(A, 'www')).toMatchObject({ ...unknown, checks: [unknown] });
  lb.control.rebuild();
  await lb.control.settled();
  starved.clear();
  await until(() => expect(lb.status.backend(A, 'www')).toMatchObject({ up: true, reason: undefined }));
  expect(lb.status.backend(A).up).toBe(true);
  expect(lb.history()).toEqual(['', `${A},${B}`]);
});

test('a backend whose check has never run gets no flow, and does not keep the others waiting', async () => {
  const starved = new Set([B]);
  const lb = await startStarved(starved, [A, B]);
  await until(() => expect(lb.serving()).toEqual([A]));
  expect(lb.status.backend(B, 'www').up).toBeUndefined();
  starved.clear();
  await until(() => expect(lb.serving()).toEqual([A, B]));
});

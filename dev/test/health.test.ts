import { setImmediate } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { tcp, udp } from '../../platform/packets.ts';
import { checkTypes, defineCheckType, health } from '../../plugins/catalogue.ts';
import { defineKey, definePlugin, z } from '../../runtime/api.ts';
import { A, B, C, later, startBackends, startBalancer, until, VIP, WWW } from './health-support.ts';

const config = (checks, backends = [A, B], vip = {}) => ({
  pools: { web: { backends, checks } },
  vips: { www: { ...WWW, ...vip } },
});
const serves = (lb, ...backends) => until(() => expect(lb.serving()).toEqual(backends));

/** A frame of a flow that the hash gives to this backend. */
function flowTo(lb, backend, build, options = {}) {
  for (let sourcePort = 1; ; sourcePort++) {
    const frame = build({ from: '192.0.2.1', to: VIP, sourcePort, ...options });
    if (lb.send(frame) === backend) return frame;
  }
}

describe('at the start', () => {
  test('a VIP is pending, and gets its backends all at once, whatever the interval', async () => {
    const slow = later();
    const backends = await startBackends({ [B]: slow.answer, [C]: 500 });
    const lb = await startBalancer(
      config([backends.check({ interval: '1h', rise: 9 })], [A, B, C], { failOpen: true }),
    );
    await until(() => expect([A, C].map((address) => lb.status.backend(address).up)).toEqual([true, false]));
    await until(() => expect(lb.commits.length).toBeGreaterThan(1));
    expect(lb.vip().pending).toBe(true);
    expect(lb.send(tcp({ from: '192.0.2.1', to: VIP }))).toBeUndefined();
    slow.give(200);
    await serves(lb, A, B);
    expect(lb.vip().pending).toBe(false);
    expect(lb.history()).toEqual(['', `${A},${B}`]);
  });

  test('nothing is sent before the start hook, or while the link is down', async () => {
    const backends = await startBackends();
    const other = await startBalancer(config([backends.check()], [C]));
    const lb = await startBalancer(config([backends.check()], [A]), { start: false });
    await backends.rounds(3, C);
    lb.control.setForwarding(false);
    await lb.control.hooks.start.promise();
    await backends.rounds(3, C);
    expect(backends.requests.filter(({ address }) => address === A)).toEqual([]);
    lb.control.setForwarding(true);
    await Promise.all([serves(lb, A), serves(other, C)]);
  });
});

test('checks that fail just after the link returns take no backend down, unless they go on failing', async () => {
  const backends = await startBackends();
  const lb = await startBalancer(config([backends.check({ fall: 1 })]));
  await serves(lb, A, B);
  lb.control.setForwarding(false);
  let failures = 3;
  Object.assign(backends.answers, { [A]: () => (failures-- > 0 ? 500 : 200), [B]: 500 });
  lb.control.setForwarding(true);
  await serves(lb, A);
  expect(lb.history()).toEqual(['', `${A},${B}`, A]);
});

test('a steady UDP flow moves when its backend goes down, and stays moved', async () => {
  const backends = await startBackends();
  const lb = await startBalancer(config([backends.check()]));
  await serves(lb, A, B);
  const frame = flowTo(lb, A, udp);
  backends.answers[A] = 503;
  await serves(lb, B);
  expect(lb.send(frame)).toBe(B);
  await backends.rounds(5);
  backends.answers[A] = 200;
  await serves(lb, A, B);
  expect(lb.send(frame)).toBe(B);
  expect(lb.log).toMatchObject([
    { message: 'backend is down: status 503', backend: A, type: 'http' },
    { message: 'backend is up', backend: A },
  ]);
});

test('a flow that is silent while its backend is down is still on it afterwards', async () => {
  const backends = await startBackends({ [B]: 500 });
  const lb = await startBalancer(config([backends.check()]));
  await serves(lb, A);
  const frames = Array.from({ length: 20 }, (_, i) =>
    tcp({ from: '192.0.2.1', to: VIP, sourcePort: 1 + i, flags: 'A' }),
  );
  frames.forEach(lb.send);
  backends.answers[A] = 500;
  await serves(lb);
  Object.assign(backends.answers, { [A]: 200, [B]: 200 });
  await serves(lb, A, B);
  expect(new Set(frames.map(lb.send))).toEqual(new Set([A]));
});

test('one failure under 400 VIPs is one table build, and each check runs once', async () => {
  const backends = await startBackends();
  const vips = Array.from({ length: 400 }, (_, i) => [`v${i}`, { ...WWW, port: 1000 + i }]);
  const lb = await startBalancer({
    pools: {
      web: { backends: [A, B, C], checks: [backends.check()] },
      twin: { backends: [C], checks: [backends.check({ path: '/', interval: '0.02s' })] },
    },
    vips: { www: WWW, twin: { ...WWW, port: 81, pools: ['twin'] }, ...Object.fromEntries(vips) },
  });
  await serves(lb, A, B, C);
  const { builds } = lb.tables;
  backends.answers[A] = 500;
  await serves(lb, B, C);
  expect(lb.tables.builds).toBe(builds + 1);
  expect(lb.vip('v399').members).toBe(lb.vip().members);
  expect(lb.status.backend(C).checks).toHaveLength(1);
});

test('a backend must pass the checks of every pool on the way to it', async () => {
  const backends = await startBackends({
    [A]: (path) => (path === '/outer' ? 500 : 200),
    [B]: (path) => (path === '/inner' ? 500 : 200),
  });
  const asker = definePlugin({
    name: 'asker',
    control: ({ hooks }) => hooks.plan.tap('asker', (plan) => void plan.pool('side')),
  });
  const lb = await startBalancer({
    pools: {
      web: { pools: ['inner'], checks: [backends.check({ path: '/outer' })] },
      inner: { backends: [A, B, C], checks: [backends.check({ path: '/inner' })] },
      side: { backends: [A, B], checks: [backends.check({ path: '/outer' })] },
      unchecked: { backends: [A] },
    },
    vips: {
      www: WWW,
      inner: { ...WWW, port: 81, pools: ['inner'] },
      bare: { ...WWW, port: 82, pools: ['unchecked'] },
    },
    plugins: [asker()],
  });
  await until(() => {
    expect(['www', 'inner', 'bare'].map(lb.serving)).toEqual([[C], [A, C], [A]]);
    expect(lb.commits.at(-1).pools.get('side').members).toMatchObject([{ name: B }]);
  });
  expect(lb.status.backend(B)).toMatchObject({ up: false, reason: 'status 500', since: expect.any(Number) });
  expect(
    lb.status
      .backend(B)
      .checks.map(({ up }) => up)
      .sort(),
  ).toEqual([false, true]);
});

test('with every backend down, a VIP drops unless it fails open', async () => {
  const backends = await startBackends({ [A]: 500, [B]: 500 });
  const { pools } = config([backends.check()]);
  const lb = await startBalancer({
    pools,
    vips: { www: { ...WWW, failOpen: true }, strict: { ...WWW, port: 81 } },
  });
  await serves(lb, A, B);
  expect(lb.send(tcp({ from: '192.0.2.1', to: VIP, port: 81 }))).toBeUndefined();
  expect(['www', 'strict'].map((name) => lb.status.vip(name))).toEqual(['failing-open', 'down']);
  backends.answers[B] = 200;
  await serves(lb, B);
});

test.each([false, true])(
  'backends that were all down come back together, with failOpen %s',
  async (failOpen) => {
    const backends = await startBackends({ [A]: 500, [B]: 500, [C]: 500 });
    const lb = await startBalancer(config([backends.check()], [A, B, C], { failOpen }));
    await until(() => expect(lb.status.vip('www')).toBe(failOpen ? 'failing-open' : 'down'));
    const [from, slow] = [lb.commits.length - 1, later()];
    backends.answers[B] = slow.answer;
    await until(() => expect(backends.servers[1].open.size).toBe(1));
    backends.answers[A] = 200;
    await until(() => expect(lb.status.backend(A).up).toBe(true));
    await backends.rounds(5);
    slow.give(200);
    await serves(lb, A, B);
    expect(lb.history(from)).toEqual([failOpen ? `${A},${B},${C}` : '', `${A},${B}`]);
  },
);

test('a flow that a plugin placed outside the VIP leaves its backend when that fails, though another VIP lists it', async () => {
  const backends = await startBackends();
  const checks = [backends.check()];
  const placer = definePlugin({
    name: 'placer',
    control({ hooks }) {
      hooks.plan.tap('placer', (plan) => void plan.pool('next'));
      hooks.build.tap('placer', (build) => {
        build.set(
          chosen,
          build.pool('next').members.map(({ address }) => build.backendId(address)),
        );
      });
    },
    forward(pipeline) {
      pipeline.hooks.select.tap('placer', (batch) => {
        for (const id of pipeline.generation.get(chosen)) batch.select(0, id);
      });
    },
  });
  const chosen = defineKey('chosen');
  const lb = await startBalancer({
    pools: {
      web: { backends: [A] },
      next: { backends: [B], checks },
      strict: { backends: [B], checks: [backends.check({ path: '/strict' })] },
    },
    vips: { www: WWW, other: { ...WWW, port: 81, pools: ['strict'] } },
    plugins: [placer()],
  });
  await until(() => expect(lb.commits.at(-1).pool('next').members).toHaveLength(1));
  const frame = udp({ from: '192.0.2.1', to: VIP, port: 80 });
  expect(lb.send(frame)).toBe(B);
  backends.answers[B] = (path) => (path === '/strict' ? 500 : 200);
  await until(() => expect(lb.status.vip('other')).toBe('down'));
  expect(lb.send(frame)).toBe(B);
  backends.answers[B] = 500;
  await until(() => expect(lb.commits.at(-1).pool('next').members).toEqual([]));
  expect(lb.send(frame)).toBe(A);
});

test('a backend that accepts and never answers goes down, and sockets stay bounded', async () => {
  const never = later().answer;
  const backends = await startBackends({ [A]: never, [B]: never, [C]: never });
  const checks = ['/1', '/2', '/3'].map((path) => backends.check({ path, timeout: '50ms' }));
  const lb = await startBalancer({ ...config(checks, [A, B, C]), plugins: [health({ concurrency: 2 })] });
  let most = 0;
  while (lb.status.runs.failed < 20) {
    await setImmediate();
    most = Math.max(most, backends.requests.length - lb.status.runs.failed);
  }
  expect(most).toBeLessThanOrEqual(2);
  expect(lb.status.backend(A)).toMatchObject({ up: false, reason: 'timed out after 50 ms' });
  await lb.control.hooks.stop.promise();
  await until(() => expect(backends.servers.map(({ open }) => open.size)).toEqual([0, 0, 0]));
});

test('a stall of the main thread times no backend out', async () => {
  const stall = () => {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1200);
    return 200;
  };
  const backends = await startBackends({ [A]: stall });
  const lb = await startBalancer(config([backends.check({ timeout: '1s', interval: '1h' })], [A]));
  await until(() => expect(lb.status.backend(A).up).toBe(true));
});

describe('a reload', () => {
  test('keeps the state, also when checks are reordered', async () => {
    const backends = await startBackends({ [A]: 500 });
    const checks = ['/1', '/2'].map((path) => backends.check({ path, interval: '1h' }));
    const lb = await startBalancer(config(checks));
    await until(() => expect(lb.status.runs).toMatchObject({ passed: 2, failed: 2 }));
    await serves(lb, B);
    const before = lb.status.backend(A);
    backends.answers[A] = 200;
    await lb.reload(config(checks));
    await lb.reload(config(checks.toReversed(), [B, A]));
    expect(lb.history()).toEqual(['', B]);
    expect(lb.status.backend(A)).toEqual(before);
  });

  test('that adds a dead backend never gives it a flow', async () => {
    const slow = later();
    const backends = await startBackends({ [C]: slow.answer });
    const lb = await startBalancer(config([backends.check()]));
    await serves(lb, A, B);
    await lb.reload(config([backends.check()], [A, B, C]));
    expect(lb.vip().pending).toBe(false);
    slow.give(500);
    await backends.rounds(4, C);
    expect(lb.history()).toEqual(['', `${A},${B}`]);
  });

  test.each([
    ['removes', []],
    ['drains', [{ address: A, weight: 0 }]],
  ])('that %s every backend keeps them serving until the new ones have results', async (_, old) => {
    const slow = later();
    const backends = await startBackends({ [C]: slow.answer });
    const lb = await startBalancer(config([backends.check()], [A]));
    await serves(lb, A);
    await lb.reload(config([backends.check()], [...old, B, C]));
    await backends.rounds(5, B);
    expect(lb.send(tcp({ from: '192.0.2.1', to: VIP }))).toBe(A);
    slow.give(200);
    const after = [...old.map(() => A), B, C];
    await serves(lb, ...after);
    expect(lb.history()).toEqual(['', A, after.join()]);
  });

  test('that changes a check leaves each backend as it was until the new one has a result', async () => {
    const [a, b] = [later(), later()];
    const backends = await startBackends({
      [A]: (path) => (path === '/new' ? a.answer : 200),
      [B]: (path) => (path === '/new' ? b.answer : 500),
    });
    const lb = await startBalancer(config([backends.check()]));
    await serves(lb, A);
    await lb.reload(config([backends.check({ path: '/new', interval: '1h' })]));
    lb.control.rebuild();
    await lb.control.settled();
    expect([A, B].map((address) => lb.status.backend(address).up)).toEqual([true, false]);
    b.give(200);
    await serves(lb, A, B);
    a.give(500);
    await serves(lb, B);
    expect(lb.history()).toEqual(['', A, `${A},${B}`, B]);
  });

  test('that adds the first check keeps the VIP serving, and one that removes it brings all back', async () => {
    const backends = await startBackends({ [A]: 500 });
    const lb = await startBalancer(config([]));
    await lb.reload(config([backends.check()]));
    await serves(lb, B);
    await lb.reload(config([]));
    expect(lb.history()).toEqual([`${A},${B}`, B, `${A},${B}`]);
    expect(lb.status.backends()).toEqual([]);
  });

  test('that is refused late starts and stops nothing', async () => {
    const backends = await startBackends();
    const refuser = definePlugin({
      name: 'refuser',
      control: ({ hooks }) =>
        hooks.build.tap('refuser', ({ vips }) => {
          if (vips[0].config.members[0].name === C) throw new Error('no');
        }),
    });
    const lb = await startBalancer({ ...config([backends.check()]), plugins: [refuser()] });
    await serves(lb, A, B);
    await expect(lb.reload({ ...config([backends.check()], [C]), plugins: [refuser()] })).rejects.toThrow(
      'no',
    );
    await backends.rounds(5);
    expect(backends.requests.filter(({ address }) => address === C)).toEqual([]);
    expect(lb.history()).toEqual(['', `${A},${B}`]);
  });
});

test('another plugin adds a check type, with options of its own', async () => {
  const signals = [];
  const roster = defineCheckType({
    name: 'roster',
    options: z.strictObject({ on: z.array(z.string()) }),
    defaultPort: 0,
    run({ address, signal }, { on }) {
      signals.push(signal);
      if (address.text === C) throw Object.assign(new Error('too many open files'), { code: 'EMFILE' });
      return on.includes(address.text) ? Promise.resolve() : Promise.reject(new Error('off duty'));
    },
  });
  const plugin = definePlugin({
    name: 'roster',
    control: (controller) =>
      controller.hooks.check.tap('roster', () => controller.find(checkTypes).add(roster)),
  });
  const using = (check, backends?) => ({
    ...config([{ type: 'roster', ...check }], backends),
    plugins: [plugin()],
  });
  const lb = await startBalancer(using({ on: [B] }));
  await serves(lb, B);
  expect(lb.status.backend(A).reason).toBe('off duty');
  expect(signals.map(({ aborted }) => aborted)).not.toContain(false);
  await expect(lb.reload(using({ on: B }))).rejects.toThrow('pools.web.checks[0].on: must be a list');
  await expect(lb.reload(using({ on: [], tunnel: true }))).rejects.toThrow('cannot go through the tunnel');

  // A fault of this host is no verdict, and is logged once.
  await lb.reload(using({ on: [B] }, [B, C]));
  await until(() => expect(lb.status.runs.skipped).toBeGreaterThan(1));
  expect(lb.status.backend(C).up).toBeUndefined();
  expect(lb.log.filter(({ message }) => message.includes('EMFILE'))).toHaveLength(1);
});

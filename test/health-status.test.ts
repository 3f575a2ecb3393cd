import { expect, test } from 'vitest';
import { A, B, C, startBackends, startBalancer, until, WWW } from './health-support.ts';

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

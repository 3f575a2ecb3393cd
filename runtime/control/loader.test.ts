import { expect, test } from 'vitest';
import { limits } from '../../core/config/limits.ts';
import { logTo } from '../../platform/log.ts';
import { catalogue } from '../../plugins/built-in.ts';
import { resolveConfig, type Source } from '../config/resolve.ts';
import { Simulation } from '../offline/simulation.ts';
import { Loader } from './loader.ts';
import { prepare } from './prepare.ts';

const withVip = (name: string) => ({
  pools: { web: { backends: ['198.51.100.1'] } },
  vips: { [name]: { address: '203.0.113.1', port: 80, pools: ['web'], tableSize: 251 } },
});

/** A loader that is in the middle of a reload, which ends when the test calls `release`. */
async function busyLoader() {
  const log = logTo(() => {});
  const file = { vip: 'first', reads: 0 };
  const source = (): Source => ({ file: 'file', data: withVip(file.vip) });
  const { control } = prepare(() => resolveConfig(source(), { catalogue }), { log });
  await new Simulation(control, () => {}).start();
  let release = (): void => {};
  const released = new Promise<void>((resolve) => {
    release = resolve;
  });
  const loader = new Loader(control, source(), {
    async read() {
      const read = source();
      file.reads++;
      await released;
      return read;
    },
    resolve: async (next) => resolveConfig(next, { catalogue }),
    log,
  });
  void loader.reload();
  await expect.poll(() => file.reads).toBe(1);
  const push = (vip: string, options: { lasting?: boolean; signal?: AbortSignal } = {}, padding = 0) =>
    loader.apply(JSON.stringify(withVip(vip)) + ' '.repeat(padding), { origin: 'push', ...options });
  return { loader, file, release, push, serving: () => control.config.vips[0].name };
}

test('reloads that wait share one read, which begins after their calls', async () => {
  const { loader, file, release, serving } = await busyLoader();
  file.vip = 'second';
  const seen = Array.from({ length: 200 }, () => loader.reload().then(serving));
  release();
  expect(new Set(await Promise.all(seen))).toEqual(new Set(['second']));
  expect(file.reads).toBe(2);
});

test('a reload that follows a push undoes it, though another reload waits before the push', async () => {
  const { loader, release, push, serving } = await busyLoader();
  const all = [loader.reload(), push('pushed'), loader.reload()];
  release();
  await Promise.all(all);
  expect(serving()).toBe('first');
});

test('a waiting push leaves when its signal aborts, and the reloads around it merge', async () => {
  const { loader, file, release, push } = await busyLoader();
  const reloads = [];
  for (let i = 0; i < 2 * limits.waitingPushes; i++) {
    const client = new AbortController();
    const outcome = push('gone', { signal: client.signal });
    reloads.push(loader.reload());
    client.abort();
    expect(await outcome).toMatchObject({ accepted: false, message: expect.stringContaining('withdrawn') });
  }
  expect(await push('gone', { signal: AbortSignal.abort() })).toMatchObject({ accepted: false });
  release();
  expect((await Promise.all(reloads)).every(({ accepted }) => accepted)).toBe(true);
  expect(file.reads).toBe(2);
  expect(loader.status).toMatchObject({ accepted: 2, refused: 0 });
});

test('past the limit a push is turned away as busy, which is no refusal and never befalls etcd', async () => {
  const { loader, release, push, serving } = await busyLoader();
  const waiting = Array.from({ length: limits.waitingPushes }, (_, i) => push(`push-${i}`));
  expect(await push('late')).toMatchObject({ accepted: false, busy: true });
  waiting.push(push('etcd', { lasting: true }));
  release();
  expect((await Promise.all(waiting)).every(({ accepted }) => accepted)).toBe(true);
  expect(serving()).toBe('etcd');
  expect(loader.status).toMatchObject({ refused: 0, lastWasRefused: false });
});

test('the texts that wait are bounded in size', async () => {
  const { push } = await busyLoader();
  const client = new AbortController();
  void push('large', { signal: client.signal }, limits.waitingPushBytes / 2);
  const outcome = await push('larger', {}, limits.waitingPushBytes / 2);
  expect(outcome).toMatchObject({ busy: true, message: expect.stringContaining('64 MiB') });
  client.abort();
});

// The follower, against real etcd members on loopback. plugins/etcd/dev/test/follow.test.ts has it in a running balancer.
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { logTo } from '../../platform/log.ts';
import { scratchFolder } from '../../testing/scratch.ts';
import { readCopy } from './copy.ts';
import { startEtcd, startLink, until } from './dev/test/support.ts';
import { Follower } from './follower.ts';
import { DEFAULT_KEY, optionsSchema } from './options.ts';

const folder = scratchFolder();

/** Gives the values that it has applied, and what it has logged. */
async function follow(url, path = join(folder, 'copy.json')) {
  const [applied, lines] = [[], []];
  const loader = { status: {}, apply: async (value) => ({ accepted: applied.push(String(value)) > 0 }) };
  const log = logTo((...line) => lines.push(JSON.stringify(line)));
  const follower = new Follower(optionsSchema.parse({ endpoints: url, timeout: '20s' }), path, loader, log);
  onTestFinished(() => follower.stop());
  await follower.start();
  return { applied, lines };
}

test('a restored cluster is followed, even where it has another value at the same revision', async () => {
  const [lost, restored] = await Promise.all([startEtcd(), startEtcd()]);
  expect(await lost.client.put(Buffer.from('a'))).toBe(await restored.client.put(Buffer.from('b')));
  const link = await startLink(lost.url);
  let isWatching = false;
  link.onRequest = (text) => {
    isWatching = text.includes('/watch');
  };
  const { applied, lines } = await follow(link.url);
  const moveTo = async ({ url }) => {
    await until(() => expect(isWatching).toBe(true));
    link.to = url;
    link.reset();
  };

  await moveTo(restored);
  await until(() => expect(applied).toEqual(['a', 'b']));
  await restored.client.put(Buffer.from('c'));
  await until(() => expect(applied).toContain('c'));
  await moveTo(lost);
  await until(() => expect(applied).toEqual(['a', 'b', 'c', 'a']));
  expect(lines.join()).toContain('etcd has gone back');
});

test('where no watch stands, reads grow further apart; and each tries again to save the copy', async () => {
  const etcd = await startEtcd();
  await etcd.client.put(Buffer.from('a'));
  const link = await startLink(etcd.url);
  const watches = [];
  link.onRequest = (text, socket) =>
    text.includes('/watch') && watches.push(performance.now()) && socket.destroy();
  const path = join(folder, 'blocked', 'copy.json');
  writeFileSync(join(folder, 'blocked'), '');
  const { lines } = await follow(link.url, path);

  await until(() => expect(watches.length).toBeGreaterThan(1));
  rmSync(join(folder, 'blocked'));
  await until(async () =>
    expect(await readCopy(path, DEFAULT_KEY)).toMatchObject({ value: Buffer.from('a') }),
  );
  expect(lines.filter((line) => line.includes('cannot save'))).toHaveLength(1);
  await until(() => expect(watches.length).toBeGreaterThan(2));
  expect(watches[2] - watches[0]).toBeGreaterThan(450);
});

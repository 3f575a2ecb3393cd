// `maglev run` at awkward moments: signals during the start, plugins that fail, and a log that nobody reads.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { commandPath } from '../../platform/package-root.ts';
import { scratch, startRun } from './support/command.ts';
import { A, configWith } from './support/scenario.ts';

/** A config on a port that receives nothing. `control` is the body of a plugin's controller half. */
function scriptOf({ before = '', control = '', ...more }) {
  const port = { vdev: 'net_null0,no-rx=1' };
  const config = configWith([A], { port, nextHopMac: '02:00:00:00:00:02', ...more });
  return `
    import { once } from 'node:events';
    import { writeFileSync } from 'node:fs';
    import { setImmediate } from 'node:timers/promises';
    import { isMainThread } from 'node:worker_threads';
    import { definePlugin } from 'maglev-lb';
    ${before}
    const mine = definePlugin({ name: 'mine', control({ hooks, log }) { ${control} } });
    export default { ...${JSON.stringify(config)}, plugins: [mine()] };`;
}

/** Each runs the rest of its command line with another standard error. */
const LOG_TO = {
  'is a paused terminal': [
    'python3',
    '-c',
    'import os, sys; reader, terminal = os.openpty(); os.set_inheritable(reader, True); os.dup2(terminal, 2); os.execv(sys.argv[1], sys.argv[1:])',
  ],
  'is a full disk': ['sh', '-c', 'exec "$@" 2> /dev/full', 'sh'],
};

function launch(control, wrapper = []) {
  const { folder, path } = scratch({ 'config.ts': scriptOf({ control }) });
  const [command, ...args] = [...wrapper, process.execPath, commandPath, 'run', 'config.ts'];
  const child = spawn(command, args, {
    cwd: folder,
    stdio: ['ignore', 'ignore', 'pipe'],
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  const made = (name) => vi.waitUntil(() => existsSync(path(name)), { timeout: 90_000 });
  return { child, made, status: once(child, 'exit').then(([status]) => status) };
}

test('a SIGHUP during the start is a reload, and one that the port could not carry is refused', async () => {
  const before = `if (isMainThread && !globalThis.signalled) globalThis.signalled = process.kill(process.pid, 'SIGHUP');`;
  const { path, write } = scratch({ 'config.ts': scriptOf({ before }) });
  const run = await startRun([path('config.ts')]);
  await run.logged(/^reloaded$/);
  write('config.ts', scriptOf({ nextHopMac: undefined, mtu: 9000 }));
  run.child.kill('SIGHUP');
  expect((await run.logged(/reload refused/)).msg).toMatch(/nextHopMac: is needed.*mtu: .*needs a restart/s);
});

test('after a SIGTERM during the start, no plugin starts', async () => {
  const { child, status } = launch(`
    hooks.commit.tapPromise('mine', async () => {
      process.kill(process.pid, 'SIGTERM');
      await once(process, 'SIGTERM');
      await setImmediate();
    });
    hooks.start.tap('mine', () => log.info('too late'));`);
  const log = Buffer.concat(await child.stderr.toArray()).toString();
  expect([await status, log.match(/too late|stopped/g)]).toEqual([0, ['stopped']]);
});

test('a tap that fails keeps no other from hearing of a commit, a change in forwarding, the drain or the stop', async () => {
  const control = `
    for (const name of ['commit', 'forwarding', 'drain', 'stop']) {
      hooks[name].tap('fails', () => { throw new Error(name); });
      hooks[name].tap('hears', () => log.info('heard ' + name));
    }`;
  const run = await startRun([scratch({ 'config.ts': scriptOf({ control }) }).path('config.ts')]);
  expect((await run.stop()).status).toBe(0);
  expect(run.log.map(({ msg }) => msg).filter((msg) => /^(heard|plugin)/.test(msg))).toEqual(
    ['commit', 'forwarding', 'drain', 'forwarding', 'stop'].flatMap((name) => [
      `plugin "mine": ${name}`,
      `heard ${name}`,
    ]),
  );
});

test.each(['stalls', 'goes', 'comes back', ...Object.keys(LOG_TO)])(
  "when the log's reader %s, reloads and the stop still work",
  async (what) => {
    const { child, made, status } = launch(
      `
    hooks.start.tap('mine', () => writeFileSync('started', ''));
    hooks.commit.tapPromise('mine', async ({ number }) => {
      if (number === 1) return;
      for (let i = 0; i < 300; i++) log.info('x'.repeat(10_000));
      await setImmediate();
      writeFileSync('reloaded', '');
    });`,
      LOG_TO[what],
    );
    await made('started');
    if (what === 'goes') child.stderr.destroy();
    child.kill('SIGHUP');
    await made('reloaded');
    if (what === 'comes back') {
      let log = '';
      child.stderr.on('data', (text) => {
        log += text;
      });
      await vi.waitUntil(() => /"lost":[1-9].*lines were dropped/.test(log), { timeout: 90_000 });
    }
    child.kill('SIGTERM');
    expect(await status).toBe(0);
  },
);

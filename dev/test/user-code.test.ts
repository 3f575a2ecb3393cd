// A config or a plugin that throws, rejects or exits does not end a running balancer.
import { existsSync } from 'node:fs';
import { expect, test } from 'vitest';
import { scratch, startRun } from './support/command.ts';
import { A, B, configWith } from './support/scenario.ts';

function scriptOf({ before = '', control = '', forward = '', backends = [A], ...more }) {
  const machine = { port: { vdev: 'net_null0,no-rx=1' }, nextHopMac: '02:00:00:00:00:02' };
  return `
    import { readFile } from 'node:fs/promises';
    import { isMainThread } from 'node:worker_threads';
    import { definePlugin } from 'maglev-lb';
    import { conntrack } from 'maglev-lb/plugins';
    ${before}
    const mine = definePlugin({
      name: 'mine',
      control(controller) {
        const { hooks, log } = controller;
        process.on('SIGUSR2', () => log.info('serves ' + controller.generation.vips[0].members[0].name));
        ${control}
      },
      forward(pipeline) { const { hooks } = pipeline; ${forward} },
    });
    export default {
      ...${JSON.stringify(configWith(backends, { ...machine, ...more }))},
      plugins: [mine(), conntrack({ stateFile: 'flows', capacity: 1000 })],
    };`;
}

async function start(parts) {
  const { path, write } = scratch({ 'config.ts': scriptOf(parts) });
  const run = await startRun([path('config.ts')]);
  return {
    ...run,
    reload(next) {
      write('config.ts', scriptOf({ ...parts, ...next }));
      run.child.kill('SIGHUP');
    },
    async expectToServeAndStop(backend, status = 0) {
      run.child.kill('SIGUSR2');
      expect((await run.logged(/^serves/)).msg).toBe(`serves ${backend}`);
      expect([(await run.stop()).status, existsSync(path('flows'))]).toEqual([status, true]);
    },
  };
}

test('a config that fails in any way at a reload is refused, by its line', async () => {
  const run = await start({});
  const faults = [
    ["readFile('/nonesuch');", /ENOENT/],
    ['process.exit(0);', /config.ts:6: it called process.exit\(0\)/],
    ['try { process.exit(1); } catch {}', /process.exit\(1\)/],
    ["Promise.reject('no');", /config.ts: no$/],
    ['process.nextTick(() => { throw Object.create(null); });', /a value that has no text/],
  ];
  for (const [i, [before, message]] of faults.entries()) {
    run.reload({ before, backends: [B] });
    expect((await run.logged(/^reload(ed| refused)/, i + 1)).msg).toMatch(message);
  }
  run.reload({ before: 'setTimeout(() => process.exit(3), 700); throw new Error("late");' });
  await run.logged(/the config left an error uncaught: it called process.exit\(3\)/);
  await run.expectToServeAndStop(A);
});

test("a plugin's stray faults are logged under its name, on any thread", async () => {
  const run = await start({
    before: "if (isMainThread) process.on('SIGTERM', () => process.exit(9));",
    control: `
      hooks.start.tap('mine', () => { setTimeout(() => { throw new Error('in a timer'); }); });
      controller.onMessage(() => { Promise.reject(new Error('in a listener')); });`,
    forward: `
      let ticks = 0;
      hooks.tick.tap('mine', () => {
        if (++ticks === 1) pipeline.send('hello');
        if (ticks === 2) readFile(0.5);
        if (ticks === 3) process.exit(0);
      });`,
  });
  await run.logged(/^plugin "mine" left an error uncaught: in a timer/);
  await run.logged(/^plugin "mine" left a promise rejected: in a listener/);
  expect(await run.logged(/^plugin "mine" left a promise rejected: The "path"/)).toMatchObject({ thread: 0 });
  await run.logged(/^plugin "mine" threw in its tick tap: it called process.exit/);
  await run.expectToServeAndStop(A);
});

test('a generation tap that throws at a reload leaves the old generation serving', async () => {
  const forward =
    "hooks.generation.tap('mine', ({ hashSeed }) => { if (hashSeed === 7) throw new Error('oops'); });";
  const run = await start({ forward });
  run.reload({ backends: [B], hashSeed: 7 });
  expect((await run.logged(/^reload refused/)).msg).toContain('plugin "mine": oops');
  await run.expectToServeAndStop(A);
});

test('an exception that belongs to nobody stops the balancer in order', async () => {
  const { path } = scratch({
    'config.ts': scriptOf({ control: "hooks.drain.tap('mine', () => log.info('drained'));" }),
    'fault.cjs': "process.on('SIGWINCH', () => { throw new Error('ours'); });",
  });
  const run = await startRun([path('config.ts')], undefined, { flags: ['--require', path('fault.cjs')] });
  run.child.kill('SIGWINCH');
  expect([(await run.ended()).status, existsSync(path('flows'))]).toEqual([1, true]);
  await run.logged(/internal error: Error: ours/);
  await run.logged(/^drained$/);
});

test.each([
  ['calls process.exit', 'process.exit(0);', /config.ts:6: it called process.exit/],
  ['forgets an await', "readFile('/nonesuch');", /config.ts.*ENOENT/],
])('a config that %s fails check and run', async (_, before, message) => {
  const { maglev } = scratch({ 'config.ts': scriptOf({ before: `setInterval(() => {}, 1000); ${before}` }) });
  for (const command of ['check', 'run']) {
    const { status, stderr } = await maglev([command, 'config.ts']);
    expect([status, stderr]).toEqual([1, expect.stringMatching(message)]);
  }
});

// A script's own plugin in a real balancer.
import { expect, test } from 'vitest';
import { scratch, startRun } from './support/command.ts';
import { A, B, configWith, V } from './support/scenario.ts';

test('a running balancer takes a new backend, and needs a restart for a function that a plugin calls', async () => {
  const machine = { port: { vdev: 'net_null0,no-rx=1' }, nextHopMac: '02:00:00:00:00:02' };
  const script = (backends: string[]): string => `
    import { definePlugin } from 'maglev-lb';
    import { isSmall } from './rules.ts';
    const began = Date.now();
    let builds = 0;
    const mine = definePlugin({
      name: 'mine',
      control: ({ hooks, log }) => hooks.build.tap('mine', () => log.debug('built', { began, builds: ++builds })),
      forward: ({ hooks }) => hooks.rx.tap('mine', (batch) => void isSmall(batch.length[0])),
    });
    export default { ...${JSON.stringify(configWith(backends, machine))}, plugins: [mine()] };`;
  const rules = (most: number): string => `export const isSmall = (length: number) => length < ${most};`;
  const { path, write } = scratch({ 'config.ts': script([A]), 'rules.ts': rules(100) });
  const run = await startRun([path('config.ts')]);
  write('config.ts', script([A, B]));
  run.child.kill('SIGHUP');
  await run.logged(/^reloaded$/);
  write('rules.ts', rules(200));
  run.child.kill('SIGHUP');
  expect((await run.logged(/^reload/, 2)).msg).toContain('"mine" uses (forward → isSmall) needs a restart');
  expect(await run.stop()).toMatchObject({ status: 0 });
});

test('the lab builds a host for a backend that a plan tap adds', async () => {
  const { maglev } = scratch({
    'maglev.config.ts': `
      import { definePlugin, parseAddress } from 'maglev-lb';
      const found = [{ name: 'found', address: parseAddress('${B}'), weight: 1 }];
      const mine = definePlugin({
        name: 'mine',
        control: ({ hooks }) => hooks.plan.tap('mine', ({ vips }) => void (vips[0].members = found)),
      });
      export default { ...${JSON.stringify(configWith([A]))}, plugins: [mine()] };`,
  });
  const { stdout } = await maglev(['lab', '--', 'curl', '-sS', '--max-time', '30', `http://${V}/`]);
  expect(stdout).toContain(B);
});

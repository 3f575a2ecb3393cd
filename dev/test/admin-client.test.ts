// The commands that call a running balancer, while the config in their folder is broken.
import { expect, onTestFinished, test } from 'vitest';
import { startLab } from '../../lab/lab.ts';
import { commandPath } from '../../platform/package-root.ts';
import { exposeAdmin } from '../../plugins/admin/lab/dashboard.ts';
import { folder, writeConfig } from './lab-support.ts';
import { scratch } from './support/command.ts';
import { V } from './support/scenario.ts';

const BACKENDS = ['198.51.100.1', '198.51.100.2'];
const env = { MAGLEV_ADMIN_TOKEN: 'secret' };

test('they reach the balancer that runs that file, and for any other say how to', async () => {
  const config = writeConfig(
    'maglev.config',
    `import { admin } from 'maglev-lb/plugins';
    export default {
      port: 'lab',
      pools: { web: { backends: ${JSON.stringify(BACKENDS)} } },
      vips: { www: { address: '${V}', port: 80, pools: ['web'] } },
      plugins: [admin()],
    };`,
  );
  const lab = await startLab({ config, env });
  onTestFinished(() => lab.close());
  const [balancer] = lab.balancers;
  // On the balancer's own host, where the default address is its own.
  const maglev = (cwd, ...args) => balancer.host.run([process.execPath, commandPath, ...args], { cwd, env });

  writeConfig('maglev.config', 'export default { pools: ');
  const flow = ['--from', '192.0.2.100', '--to', V, '--port', '80'];
  const [status, drain, explain, reload] = await Promise.all([
    maglev(folder, 'status'),
    maglev(folder, 'drain', BACKENDS[0]),
    maglev(folder, 'explain', '--live', ...flow),
    maglev(folder, 'reload'),
  ]);
  expect(status).toMatchObject({ status: 0, stdout: expect.stringMatching(/^State +forwarding/m) });
  expect(status.stderr).toMatch(/^warning: using http:\/\/127.0.0.1:9464, since .*maglev\.config\.ts/);
  expect([drain.stdout, explain.stdout]).toEqual([
    expect.stringContaining('is drained'),
    expect.stringContaining('forwarded to'),
  ]);
  expect(reload).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/^warning: .*\n.*maglev\.config\.ts/),
  });

  const others = [
    { 'maglev.config.yaml': 'pools: [' },
    {
      'maglev.config.json': { pools: {}, vips: {}, plugins: [{ use: 'admin', options: { listen: 'x:y' } }] },
    },
  ];
  for (const files of others) {
    const refused = await maglev(scratch(files).folder, 'drain', BACKENDS[1], '--force');
    expect(refused).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/^maglev\.config.*\n.*--admin 127/),
    });
  }
  const url = await exposeAdmin(lab, balancer);
  const told = await scratch().maglev(['status', '--json', '--config', config, '--admin', url]);
  expect(JSON.parse(told.stdout).drained).toMatchObject([{ address: BACKENDS[0] }]);
});

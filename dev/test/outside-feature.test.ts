// The example of a whole feature, copied out of the package as its author would keep it.
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { packageRoot } from '../../platform/package-root.ts';
import { eventually } from './support/bgp.ts';
import { openPage } from './support/browser.ts';
import { scratch, startRun } from './support/command.ts';
import { adminUrl, call, offlineMachine } from './support/http.ts';
import { A, configWith, segment, V } from './support/scenario.ts';

test('a plugin outside the package adds a stage, a config key, a command, a metric and a panel', async () => {
  const machine = offlineMachine();
  const config = configWith([A], {
    ...machine,
    plugins: [...machine.plugins, { use: 'closed' }],
    vips: { www: { address: V, port: 80, pools: ['web'], closed: true } },
  });
  const { maglev, path } = scratch({
    'maglev.config.json': config,
    'in.pcap': [segment(1, 'S'), segment(2)],
  });
  cpSync(join(packageRoot, 'examples/closed'), path('closed'), { recursive: true, preserveTimestamps: true });
  const plugin = ['--plugin', path('closed/index.ts')];

  const [listed, replayed, run] = await Promise.all([
    maglev(['closed', ...plugin]),
    maglev(['replay', '--in', 'in.pcap', '--out', 'out.pcap', '--json', ...plugin]),
    startRun([path('maglev.config.json'), ...plugin]),
  ]);
  expect(listed).toMatchObject({ status: 0, stdout: 'www\n' });
  expect(JSON.parse(replayed.stdout)).toMatchObject({ sent: 1, dropped: { 'vip-closed': 1 } });
  const url = await adminUrl(run);
  expect((await call(`${url}/metrics`)).text).toContain('closed_vip{vip="www"} 1\nclosed_vip{vip="www6"} 0');
  const page = await openPage(url);
  await eventually(async () =>
    expect(await page.text('body')).toMatch(/Closed VIPs\s+VIP\s+Address\s+www\s+203.0.113.10/i),
  );
});

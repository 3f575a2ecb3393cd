// `maglev offload plan`, on the files of its manual and on a balancer in the lab.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { openConnection, writeConfig } from '../../../../dev/test/lab-support.ts';
import { scratch } from '../../../../dev/test/support/command.ts';
import { startLab } from '../../../../lab/lab.ts';
import { packageRoot } from '../../../../platform/package-root.ts';
import { parseConfigText } from '../../../../runtime/config/text.ts';
import { exposeAdmin } from '../../../admin/lab/dashboard.ts';

const manual = readFileSync(join(packageRoot, 'plugins/offload/PLANNING.md'), 'utf8');
const [topology, traffic, config] = [...manual.matchAll(/```yaml\n(.*?)```/gs)].map((match) => match[1]);
const files = { 'topology.yaml': topology, 'traffic.yaml': traffic, 'maglev.config.yaml': config };
const command = ['offload', 'plan', '--topology', 'topology.yaml'];
const fromFile = [...command, '--traffic', 'traffic.yaml'];

test("the manual's example prints what the manual says", async () => {
  const stdout = /```text\n(.*?)```/s.exec(manual)[1];
  expect(await scratch(files).maglev(fromFile)).toEqual({ status: 0, stdout, stderr: '' });
});

test("a plan keeps to the config's switches, and leaves a VIP of unknown traffic where it is", async () => {
  const switches = [
    { name: 'rack-1', address: '127.0.0.1', bgp: { asn: 65_001 } },
    { name: 'rack-2', address: '127.0.0.2', bgp: { asn: 65_001 }, tables: { host: 1 } },
  ];
  const options = { asn: 65_000, switches, assignment: { api: 'rack-2' } };
  const { maglev } = scratch({
    ...files,
    'traffic.yaml': 'www: 30G\nmail: 1G',
    'maglev.config.yaml': { ...parseConfigText(config, 'yaml'), plugins: [{ use: 'offload', options }] },
  });
  const { stdout, stderr } = await maglev([...fromFile, '--json', '--balancer-capacity', '4Gbps']);
  const plan = JSON.parse(stdout);
  expect(plan.assignment).toEqual({ www: 'rack-1', api: 'rack-2' });
  expect(plan).toMatchObject({
    unmeasured: ['api'],
    offloaded: { share: 30 / 31 },
    software: { rate: 1e9, balancers: 1 },
    worstFailure: { switch: 'rack-1', rate: 31e9, balancers: 8 },
  });
  expect(stderr).toContain('"api": traffic unknown');
});

test('an invalid topology fails with its key path', async () => {
  const { maglev } = scratch({ ...files, 'topology.yaml': topology.replace('100Gbps', '100') });
  const { status, stdout, stderr } = await maglev([...fromFile, '--json']);
  expect(status).toBe(1);
  expect(stderr).toMatch(/^topology\.yaml: links\[0\]\.capacity: 100 has no unit/);
  expect(JSON.parse(stdout).problems[0].path).toBe('links[0].capacity');
});

test("traffic is read from a balancer's counters, and a file overrides them", async () => {
  const vip = (address) => ({ address, port: 80, pools: ['web'], offload: true, tableSize: 251 });
  const served = {
    port: 'lab',
    pools: { web: { backends: ['198.51.100.1'] } },
    vips: { www: vip('203.0.113.10'), api: vip('203.0.113.11'), idle: vip('203.0.113.12') },
    plugins: [{ use: 'admin' }, { use: 'offload' }],
  };
  const lab = await startLab({ config: writeConfig('offload-plan', served) });
  onTestFinished(() => lab.close());
  const url = await exposeAdmin(lab, lab.balancers[0]);
  const { maglev } = scratch({ ...files, 'traffic.yaml': 'api: 1G', 'maglev.config.yaml': served });
  const connection = await openConnection(lab, '203.0.113.10');
  let done = false;
  const running = maglev([...fromFile, '--json', '--admin', url, '--interval', '2s']).finally(() => {
    done = true;
  });
  for (let round = 0; round < 10_000 && !done; round++) await Promise.all([connection.ask(), setTimeout(10)]);
  const { stdout, stderr } = await running;
  expect(stderr).toBe('');
  const { vips, assignment } = JSON.parse(stdout);
  expect(Object.keys(assignment)).toEqual(['api', 'www']);
  expect(vips[0].rate).toBe(1e9);
  expect(vips[2]).toMatchObject({ name: 'idle', rate: 0, reason: 'it has no traffic' });
});

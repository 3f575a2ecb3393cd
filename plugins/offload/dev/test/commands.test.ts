// What holds for every command holds for `offload plan`, and general commands know of offloaded VIPs.
import { createRig, decode, tcp } from 'maglev-lb/testing';
import { expect, test } from 'vitest';
import { scratch } from '../../../../dev/test/support/command.ts';
import { config, expectEscaped, name } from '../../../../dev/test/support/odd-name.ts';
import { A, B, C, CLIENT, configWith, V } from '../../../../dev/test/support/scenario.ts';
import { definePlugin } from '../../../../runtime/api.ts';
import { formatProblem } from '../../../../runtime/config/problems.ts';
import { parseConfigText } from '../../../../runtime/config/text.ts';
import { adminRoutes } from '../../../admin/index.ts';
import { resolveSource } from '../../../load.ts';

const plan = ['offload', 'plan', '--topology', 'topology.json', '--traffic', 'traffic.json'];
const oneSwitch = (name) => ({
  switches: { [name]: { backends: A, tables: { host: 9, ecmp: 9, tunnel: 9 } } },
  links: [],
  ingress: [name],
});

test('a mistake is followed by the usage, with the flags that are required', async () => {
  const { stderr } = await scratch().maglev(['offload', 'plan']);
  expect(stderr).toContain('Usage: maglev offload plan --topology <file> [options] [config]');
});

test.each([[[]], [['--json']]])('the plan escapes a name, with the flags %j', (flags) => {
  const files = {
    'maglev.config.json': config,
    'topology.json': oneSwitch(name),
    'traffic.json': { [name]: '1Mbps' },
  };
  return expectEscaped(files, [...plan, '--shard', name, ...flags]);
});

test('a backend that a plan tap adds is in the plan', async () => {
  const { maglev } = scratch({
    'maglev.config.ts': `import { definePlugin, parseAddress } from 'maglev-lb';
      const mine = definePlugin({ name: 'mine', control({ hooks }) {
        hooks.plan.tap('mine', ({ vips: [vip] }) => {
          vip.members = [...vip.members, { name: 'found', address: parseAddress('2001:db8:b::9'), weight: 3 }];
        });
      } });
      const config = ${JSON.stringify(configWith([A], { vip: { offload: true, tableSize: 509 } }))};
      export default { ...config, plugins: [{ use: 'offload' }, mine()] };`,
    'topology.json': oneSwitch('top'),
    'traffic.json': { www: '1Mbps', www6: '1Mbps' },
  });
  expect((await maglev(plan)).stdout).toMatch(/^www .*lists its backend 2001:db8:b::9/m);
});

test('names in the assignment that YAML reads as numbers are warned of', () => {
  const yaml = 'pools: {}\nvips: {}\nplugins: [{ use: offload, options: { assignment: { 1.10: 2.50 } } }]\n';
  const { warnings } = resolveSource({ file: 'c', data: parseConfigText(yaml) }, undefined);
  expect(warnings.map((warning) => formatProblem('c', warning))).toEqual(
    ['1.1', '2.5'].map((read) =>
      expect.stringContaining(
        `plugins[0].options.assignment["1.1"]: is written without quotes, so it is read as "${read}"`,
      ),
    ),
  );
});

test("a VIP that has opted in is explained by the switch's hash", async () => {
  const routes = new Map();
  let hooks;
  const admin = definePlugin({
    name: 'admin',
    control(controller) {
      hooks = controller.hooks;
      controller.provide(adminRoutes, { add: (route) => routes.set(route.path, route) });
    },
  });
  const vip = { offload: true, tableSize: 307 };
  const rig = await createRig(
    configWith([A, B, C], { hashSeed: 4_000_000_000, vip, plugins: [admin(), { use: 'offload' }] }),
  );
  await hooks.start.promise();
  for (let sourcePort = 1000; sourcePort < 1020; sourcePort++) {
    const flow = { from: CLIENT, sourcePort, to: V, port: 80 };
    const { backend, chosenBy } = routes
      .get('/api/explain')
      .handle({ query: (schema) => schema.parse(flow) });
    expect([backend.address, chosenBy.plugin]).toEqual([
      decode(rig.send(tcp(flow))[0]).destination,
      'offload',
    ]);
  }
});

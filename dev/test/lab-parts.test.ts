// A plugin from outside the package brings its own lab hosts and doctor checks.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { withPluginChecks } from '../../cli/hosts/plugin-checks.ts';
import { type Lab, startLab } from '../../lab/lab.ts';
import { commandPath } from '../../platform/package-root.ts';
import { catalogue } from '../../plugins/built-in.ts';
import { resolveSource } from '../../plugins/load.ts';
import { writeConfig } from './lab-support.ts';

const [BACKEND, COLLECTOR] = ['198.51.100.1', '192.0.2.50'];
const SERVICE = {
  port: { interface: 'eth0', driver: 'af_packet' },
  pools: { web: { backends: [BACKEND] } },
  vips: { www: { address: '203.0.113.10', port: 80, protocol: 'tcp', pools: ['web'] } },
};

function pluginWith(fields: string): string {
  return writeConfig(
    'outsider',
    `import { definePlugin, parseAddress, z } from 'maglev-lb';
    export default definePlugin({
      name: 'outsider',
      options: z.object({ label: z.string(), to: z.string().optional() }),
      reloadable: true,
      control(controller) {
        controller.hooks.commit.tap('outsider', ({ config }) => controller.log.info('sends', controller.optionsIn(config)));
      },
      forward() {},
      ${fields}
    });`,
  );
}

function configWith(label: string): string {
  return writeConfig('parts', { ...SERVICE, plugins: [{ use: 'outsider', options: { label } }] });
}

const PARTS = `
  lab: async () => ({
    setUp(lab) {
      let added;
      return {
        plan() {
          added = lab.addHost('collector', lab.clusters[0], { addresses: [parseAddress('${COLLECTOR}')] });
        },
        async start() {
          const serve = "require('http').createServer((_, r) => r.end('collected')).listen(80, () => console.log('ready'))";
          await added.host.launch([process.execPath, '-e', serve]);
        },
        balancer: () => ({ settings: added.address[4] }),
        describe: async () => 'The collector is up.',
      };
    },
    configure: (to, own) => ({ ...own, to }),
  }),
  doctor: async () => ({
    balancer({ options, report }) {
      report({ check: 'label', level: 'warning', message: options.label });
      report({ check: 'label', level: 'bad' });
    },
    backend: ({ config, report }) => report({ check: 'label', level: 'ok', message: config.vips[0].name }),
    delivery: () => ({ name: 'VXLAN', addedBytes: 150 }),
  }),`;

let lab: Lab;
let config: string;
let plugin: string;

beforeAll(async () => {
  [config, plugin] = [configWith('first'), pluginWith(PARTS)];
  lab = await startLab({ config, plugins: [plugin] });
});
afterAll(() => lab?.close());

test("a plugin's host is reached from the balancer and the client", async () => {
  for (const host of [lab.balancers[0].host, lab.client])
    expect(await host.exec(['curl', '-sS', '-m', '10', `http://${COLLECTOR}/`])).toBe('collected');
  expect(await lab.describe()).toEqual(['The collector is up.']);
});

test("the lab's settings join the config's own options, also after a reload of the user's file", async () => {
  const [balancer] = lab.balancers;
  expect(await balancer.waitForLog('sends')).toMatchObject({ label: 'first', to: '10.200.1.101' });
  configWith('second');
  balancer.signal('SIGHUP');
  const outcome = await balancer.waitForLog(({ msg }) => msg.startsWith('reload'));
  expect(outcome).toMatchObject({ msg: 'reloaded', origin: config });
  expect(await balancer.waitForLog(({ label }) => label === 'second')).toMatchObject({ to: '10.200.1.101' });
});

test("the doctor runs a plugin's checks, and counts the bytes of its tunnel", async () => {
  const doctor = async ({ host }, ...flags) => {
    const { stdout } = await host.run([
      process.execPath,
      commandPath,
      'doctor',
      '--json',
      config,
      '--plugin',
      plugin,
      ...flags,
    ]);
    return JSON.parse(stdout).findings.map(({ level, check, message }) => `${level} ${check}: ${message}`);
  };
  const [balancer, backend] = await Promise.all([
    doctor(lab.balancers[0]),
    doctor(lab.backend(BACKEND), '--backend'),
  ]);
  expect(balancer).toContainEqual(expect.stringMatching(/^warning mtu: .* needs an MTU of 1650/));
  expect(balancer.slice(-2)).toEqual([
    expect.stringMatching(/^warning label: (first|second)$/),
    expect.stringMatching(/^failure outsider: the plugin's own check failed: a finding needs/),
  ]);
  expect(backend).toContainEqual(expect.stringMatching(/^warning tunnel: no plugin says .* "VXLAN"/));
  expect(backend.at(-1)).toBe('ok label: www');
});

test.each([
  ['lab: async () => ({})', 'it has no setUp'],
  [
    "lab: async () => ({ setUp: (lab) => void lab.addHost('be1', lab.clusters[0]) })",
    'the host name "be1" is taken',
  ],
])('%s is refused with the name of its plugin', async (part, cause) => {
  await expect(startLab({ config, plugins: [pluginWith(part)], start: false })).rejects.toThrow(
    `The lab part of the plugin "outsider" failed: ${cause}`,
  );
});

test('a narrow MTU is a failure only with icmp off', async () => {
  const narrow = { check: 'mtu', level: 'warning', message: 'narrow' } as const;
  const examine = (disable) => {
    const { config } = resolveSource({ file: 'test', data: { ...SERVICE, disable } }, undefined);
    return withPluginChecks('balancer', [narrow], config, () => Promise.reject(), catalogue);
  };
  expect(await examine([])).toEqual([narrow]);
  expect(await examine(['icmp'])).toEqual([
    { ...narrow, level: 'failure', message: 'narrow, and the icmp plugin is off' },
  ]);
});

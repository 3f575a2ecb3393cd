// The admin API and its commands, against a balancer in the lab.
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { startLab } from '../../lab/lab.ts';
import { packageRoot } from '../../platform/package-root.ts';
import { exposeAdmin } from '../../plugins/admin/lab/dashboard.ts';
import { statusSchema } from '../../plugins/admin/status-schema.ts';
import { openConnection, until, writeConfig } from './lab-support.ts';
import { scratch } from './support/command.ts';
import { call, freePort, startDaemon } from './support/http.ts';
import { metricsManual } from './support/markdown.ts';

const token = 'a-secret-token';
const V = '203.0.113.10';
const ADDRESSES = ['198.51.100.1', '198.51.100.2', '198.51.100.3'];
const ODD = '<script>"odd\\\nname';
const NAMES = ['web-1', 'web-2', ODD];

function configOf(count = 3, vip = {}) {
  const backends = ADDRESSES.slice(0, count).map((address, i) => ({ address, name: NAMES[i] }));
  return {
    port: 'lab',
    pools: {
      web: {
        backends,
        checks: [{ type: 'tcp', port: 80, interval: '200ms', timeout: '10s', rise: 1, fall: 1 }],
      },
    },
    vips: { www: { address: V, port: 80, pools: ['web'], ...vip } },
    plugins: [{ use: 'admin', options: { token } }],
  };
}

let lab;
let url;
beforeAll(async () => {
  lab = await startLab({ config: writeConfig('admin', configOf()), bgp: { interval: 2000, multiplier: 10 } });
  url = await exposeAdmin(lab, lab.balancers[0]);
});
afterAll(() => lab?.close());

const status = async () => (await call(`${url}api/status`)).json;
const maglev = (...args) => scratch().maglev(args, { MAGLEV_ADMIN: url, MAGLEV_ADMIN_TOKEN: token });
const reached = async () => Object.keys((await lab.survey(V, { count: 60 })).backends).sort();

test('status shows VIPs, backends, BGP and the pipeline, and no secret', async () => {
  expect(await reached()).toEqual(ADDRESSES);
  expect((await call(`${url}healthz`)).status).toBe(200);
  const [plain, json, vip] = await Promise.all([
    maglev('status'),
    maglev('status', '--json'),
    maglev('status', '--vip', 'www'),
  ]);
  const state = statusSchema.parse(JSON.parse(json.stdout));
  expect(state).toMatchObject({
    forwarding: true,
    vips: [{ name: 'www', state: 'serving', serving: 3 }],
    bgp: [{ state: 'established', routes: 1 }],
  });
  expect(state.backends.reduce((sum, { packets }) => sum + packets, 0)).toBe(state.vips[0].packets);
  expect(state.threads[0].busySeconds).toBeGreaterThan(0);
  expect(state.threads[0].busySeconds).toBeLessThan(state.uptimeSeconds / 2);
  expect(state.pipeline[2].taps.map(({ plugin }) => plugin)).toContain('maglev');
  expect(json.stdout).not.toContain(token);
  expect(plain.stdout).toMatch(/^www +203\.0\.113\.10 +tcp 80 +serving +3\/3/m);
  expect(plain.stdout).toContain('<script>"odd\\\\nname');
  expect(vip.stdout).toMatch(/^web-1 +198\.51\.100\.1 +1 +33\.3% +up$/m);
});

test('Prometheus scrapes metrics that pass its lint, and that the docs and the alerts name', async () => {
  const { text } = await call(`${url}metrics`);
  const lint = spawnSync('promtool', ['check', 'metrics'], { input: text, encoding: 'utf8' });
  expect(lint.status, lint.stderr).toBe(0);
  const names = text.match(/(?<=^# TYPE )\w+/gm);
  const docs = metricsManual();
  const isOfPlugin = (name) => text.includes(`${name}{thread=`) && !/^maglev_(packets|thread)_/.test(name);
  expect(names.filter((name) => !isOfPlugin(name) && !docs.includes(`\`${name}\``))).toEqual([]);
  const alerts = readFileSync(join(packageRoot, 'deploy/alerts.yml'), 'utf8');
  expect(alerts.match(/maglev_\w+/g).filter((name) => !names.includes(name))).toEqual([
    'maglev_etcd_connected',
  ]);

  const job = {
    job_name: 'maglev',
    scrape_interval: '1s',
    static_configs: [{ targets: [new URL(url).host] }],
  };
  const { path } = scratch({ 'prometheus.yml': { scrape_configs: [job] } });
  const address = `127.0.0.1:${await freePort()}`;
  const stop = startDaemon('prometheus', [
    `--config.file=${path('prometheus.yml')}`,
    `--storage.tsdb.path=${path('data')}`,
    `--web.listen-address=${address}`,
  ]);
  await vi.waitFor(
    async () => {
      const { json } = await call(`http://${address}/api/v1/query?query=maglev_backend_packets_total>0`);
      expect(json.data.result.map(({ metric }) => metric.backend).sort()).toEqual(NAMES.toSorted());
    },
    { timeout: 60_000, interval: 200 },
  );
  await stop();
});

test('a drained backend keeps its flows and gets no new ones, across a reload, until restored', async () => {
  const connection = await openConnection(lab, V);
  const address = connection.backend;
  const drained = await maglev('drain', NAMES[ADDRESSES.indexOf(address)], '--json');
  expect(JSON.parse(drained.stdout)).toMatchObject({ backends: [{ address }] });
  expect((await maglev('reload')).stdout).toMatch(/^Generation \d+ serves/);
  expect(await reached()).toEqual(ADDRESSES.filter((each) => each !== address));
  expect(await connection.ask()).toBe(address);
  const state = await status();
  expect(state).toMatchObject({ drained: [{ address }], vips: [{ serving: 2 }] });
  expect(state.backends[0]).toMatchObject({ address, drained: true, health: 'up' });

  expect((await call(`${url}api/flows`)).status).toBe(401);
  const { flows } = (await call(`${url}api/flows?backend=${address}&limit=1000`, { token })).json;
  expect(new Set(flows.map(({ backend }) => backend))).toEqual(new Set([address]));
  expect(flows).toContainEqual(
    expect.objectContaining({ to: V, port: 80, protocol: 'tcp', state: 'established' }),
  );

  expect((await maglev('drain', address, '--restore')).stdout).toContain('is restored');
  expect(await reached()).toEqual(ADDRESSES);
});

test("a VIP's last backend is drained only by force, and an unknown one never", async () => {
  const post = (path, backend, force?) =>
    call(`${url}api/${path}`, { method: 'POST', token, body: { backend, force } });
  expect((await post('drain', 'web-9')).json.problems).toMatchObject([{ path: 'backend' }]);
  const answers = await Promise.all(ADDRESSES.map((address) => post('drain', address)));
  expect(answers.map((answer) => answer.status).sort()).toEqual([200, 200, 409]);
  await Promise.all(ADDRESSES.map((address) => post('drain', address, true)));
  expect((await status()).vips).toMatchObject([{ state: 'down', serving: 0 }]);
  await Promise.all(ADDRESSES.map((address) => post('restore', address)));
  expect((await status()).drained).toEqual([]);
  await until(reached);
});

test('a pushed config serves until a reload, and a bad one changes nothing', async () => {
  const before = (await status()).config.fingerprint;
  const pushed = await call(`${url}api/config`, { method: 'PUT', token, body: configOf(2) });
  expect(pushed).toMatchObject({ status: 200, json: { fingerprint: expect.any(String) } });
  expect(pushed.json.fingerprint).not.toBe(before);
  expect(await reached()).toEqual(ADDRESSES.slice(0, 2));
  const { text } = await call(`${url}metrics`);
  expect([text.includes(before), text.includes(ADDRESSES[2])]).toEqual([false, false]);

  const refusal = async (body) => {
    const { status, json } = await call(`${url}api/config`, { method: 'PUT', token, body });
    return [status, json.problems[0].path];
  };
  expect(await refusal(configOf(3, { pools: ['wbe'] }))).toEqual([400, 'vips.www.pools[0]']);
  expect(await refusal({ ...configOf(), port: { vdev: 'net_pcap0,tx_pcap=out.pcap' } })).toEqual([
    400,
    'port',
  ]);
  expect(await refusal('pools: {}\nvips: {}\nplugins: [{ use: telemetry }]')).toEqual([400, 'plugins']);
  expect(await refusal('export default {}')).toEqual([400, '']);

  writeConfig('admin', configOf(3, { port: 0 }));
  const refused = await maglev('reload', '--json');
  expect(refused).toMatchObject({ status: 1, stderr: expect.stringContaining('vips.www.port') });
  expect(JSON.parse(refused.stdout).problems).toMatchObject([{ path: 'vips.www.port' }]);
  expect((await status()).config).toMatchObject({ origin: 'pushed config', lastWasRefused: true });

  writeConfig('admin', configOf());
  expect((await call(`${url}api/reload`, { method: 'POST', token })).json.fingerprint).toBe(before);
});

test('a command finds the address and the token in the config, and says when a token is wrong', async () => {
  const plugins = [{ use: 'admin', options: { listen: new URL(url).host, token } }];
  const { maglev } = scratch({ 'maglev.config.json': { ...configOf(), plugins } });
  const [right, wrong] = await Promise.all([maglev(['reload']), maglev(['reload', '--token', 'wrong'])]);
  expect(right.status).toBe(0);
  expect(wrong).toMatchObject({ status: 1, stderr: 'the token is wrong\n' });
});

test('OpenAPI describes the routes, and each that it says needs the token does', async () => {
  const { paths } = (await call(`${url}api/openapi.json`)).json;
  expect(paths['/api/status'].get.responses[200].content['application/json'].schema.required).toContain(
    'vips',
  );
  const guarded = Object.entries(paths).flatMap(([path, operations]) =>
    Object.entries(operations).flatMap(([method, { security }]) =>
      security.length > 0 ? [{ method, path }] : [],
    ),
  );
  expect(guarded.map(({ path }) => path)).toEqual(
    expect.arrayContaining(['flows', 'drain', 'restore', 'reload', 'config'].map((name) => `/api/${name}`)),
  );
  for (const { method, path } of guarded)
    expect((await call(url + path.slice(1), { method })).status).toBe(401);
});

test('a backend that dies shows as down, with the reason', async () => {
  await until(async () => expect((await status()).vips[0].serving).toBe(3));
  await lab.backend(ADDRESSES[1]).kill();
  await until(async () =>
    expect((await status()).backends[0]).toMatchObject({
      name: 'web-2',
      health: 'down',
      reason: expect.any(String),
    }),
  );
  expect((await call(`${url}metrics`)).text).toContain(
    'maglev_backend_up{backend="web-2",address="198.51.100.2"} 0',
  );
});

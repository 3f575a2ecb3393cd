// /healthz, the API, `maglev status`, the metrics and the dashboard give one answer, with its reason.
import { spawnSync } from 'node:child_process';
import { expect, onTestFinished, test } from 'vitest';
import { startLab } from '../../lab/lab.ts';
import { exposeAdmin } from '../../plugins/admin/lab/dashboard.ts';
import { statusSchema, vipDetailSchema } from '../../plugins/admin/status-schema.ts';
import { writeConfig } from './lab-support.ts';
import { openPage } from './support/browser.ts';
import { scratch } from './support/command.ts';
import { call } from './support/http.ts';
import { LONG_NAME, largeConfig, READ_ONLY_TOKEN, startPuppet, TOKEN, until } from './support/puppet.ts';
import { A, B, CLIENT, configWith, range, V } from './support/scenario.ts';

test('a backend that a late tap adds is listed, counted, explained and drained like any other', async () => {
  const { run, url, get, post, wish, maglev } = await startPuppet(configWith([A, B]));
  await wish('added', [['extra', '10.0.0.9']]);
  await wish('leftOut', [B]);
  const status = statusSchema.parse(await get('/api/status'));
  expect(status.backendCounts).toEqual({ all: 3, down: 0, unreachable: 0, drained: 0 });
  expect(status.vips[0]).toMatchObject({ name: 'www', backends: 3, serving: 2 });
  expect(status.backends).toContainEqual(expect.objectContaining({ name: 'extra', state: 'serving' }));
  const members = async () => vipDetailSchema.parse(await get('/api/vip?name=www')).members;
  expect((await members())[0]).toMatchObject({
    name: B,
    state: 'left-out',
    reason: expect.stringContaining('"puppet"'),
  });
  const { text } = await call(`${url}/metrics`);
  expect(text).toContain('maglev_backend_packets_total{backend="extra",address="10.0.0.9"} 0');
  expect(text).toContain('maglev_vip_backends{vip="www"} 3');
  const explained = async () => {
    const flows = range(30, 1).map((port) =>
      get(`/api/explain?from=${CLIENT}&sourcePort=${port}&to=${V}&port=80`),
    );
    return [...new Set((await Promise.all(flows)).map(({ backend }) => backend.name))].sort();
  };
  expect(await explained()).toEqual([A, 'extra']);

  for (const backend of ['extra', '10.0.0.9']) {
    expect((await post('/api/drain', { backend })).json.backends).toMatchObject([{ name: 'extra' }]);
    expect((await members())[1]).toMatchObject({ name: 'extra', state: 'drained', weight: 1, share: 0 });
    expect(await explained()).toEqual([A]);
    expect((await post('/api/restore', { backend })).status).toBe(200);
    expect((await members())[2]).toMatchObject({ name: 'extra', state: 'serving', share: 0.5 });
  }

  await wish('fault', 'no\u001b[2J room');
  const refused = await maglev('drain', 'extra');
  expect(refused).toMatchObject({ status: 1, stdout: '' });
  expect(refused.stderr).toContain('is not in force: plugin "puppet": no\\u001b[2J room');
  expect((await get('/api/status')).drained).toEqual([]);
  expect((await maglev('status')).stdout).toMatch(/^Changes +NOT applied for .*"puppet": no\\u001b/m);
  expect((await call(`${url}/metrics`)).text).toContain('\nmaglev_generation_failing 1\n');
  expect((await post('/api/drain', { backend: B })).status).toBe(503);
  expect((await post('/api/restore', { backend: B })).status).toBe(200);
  await wish('fault', null);
  expect((await get('/api/status')).drained).toMatchObject([{ name: 'extra' }]);

  await wish('strayRejection', true);
  expect(JSON.stringify(await run.logged(/forgotten/))).toMatch(/plugin\W+puppet/);

  await wish('holdsStop', true);
  run.child.kill('SIGTERM');
  await until(async () => expect((await call(`${url}/healthz`)).text).toContain('is stopping'));
  expect(await maglev('status')).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/^State +stopping$/m),
  });
});

test('the search finds VIPs and backends by name, address, port and state', async () => {
  const { get, post, wish, maglev } = await startPuppet(largeConfig());
  await wish('failing', ['10.0.0.137:80', '10.0.0.1:25']);
  await post('/api/drain', { backend: 'web-2', force: true });
  await until(async () => {
    const { vips, backendCounts } = await get('/api/status?limit=0');
    expect([
      backendCounts.down,
      vips.filter(({ state }) => state !== 'serving').map(({ state }) => state),
    ]).toEqual([2, ['failing-open']]);
    expect(vips.find(({ name }) => name === 'site-13').serving).toBe(9);
  });
  const search = async (text) => {
    const { found, backends } = await get(`/api/status?${new URLSearchParams({ search: text })}`);
    return [found.vips.length > 3 ? found.vips.length : found.vips, ...backends.map(({ name }) => name)];
  };
  expect(await search('10.0.0.13')).toEqual([26, 'web-13']);
  expect(await search('10.0.0.12/31')).toEqual([26, 'web-12', 'web-13']);
  expect((await search('web-20')).slice(1)).toEqual(['web-20', 'web-200']);
  expect(await search('down')).toEqual([26, 'web-1', LONG_NAME]);
  expect(await search('www down')).toEqual([[]]);
  expect(await search('www Drained')).toEqual([['www'], 'web-2']);
  expect(await search('failing-open')).toEqual([['mail']]);
  expect(await search('203.0.113.200:8050')).toEqual([['block']]);
  expect(await search('203.0.113.0/24')).toEqual([['www', 'mail', 'block']]);
  expect([await search('198.18.99.7'), await search('198.18.99.8')]).toEqual([[['edge']], [[]]]);
  expect(await search('203.0.113.2')).toEqual([['mail']]);
  expect((await get(`/api/status?search=${'a+'.repeat(17)}`)).problems).toMatchObject([{ path: 'search' }]);

  const [www, mail] = await Promise.all(['www', 'mail'].map((vip) => maglev('status', '--vip', vip)));
  expect(www.stdout).toMatch(/^web-1 .* up$/m);
  expect(mail.stdout).toMatch(
    /failing-open: .*web-1 .* down: connection refused \(puppet check on port 25, for/s,
  );
});

test('a backend out of reach and a link that is down show everywhere, and /healthz needs no token', async () => {
  const admin = { listen: '0.0.0.0:9464', token: TOKEN, readOnlyToken: READ_ONLY_TOKEN };
  const config = (vips = {}) =>
    writeConfig('reach', {
      port: 'lab',
      pools: { web: { backends: ['198.51.100.1', { name: 'far', address: '198.51.100.2' }] } },
      vips: { www: { address: V, port: 80, pools: ['web'] }, ...vips },
      plugins: [{ use: 'admin', options: admin }],
    });
  const lab = await startLab({ config: config() });
  onTestFinished(() => lab.close());
  const [balancer] = lab.balancers;
  const url = await exposeAdmin(lab, balancer);
  const read = (path) => call(url + path, { token: READ_ONLY_TOKEN });
  const status = () =>
    scratch().maglev(['status'], { MAGLEV_ADMIN: url, MAGLEV_ADMIN_READ_ONLY_TOKEN: READ_ONLY_TOKEN });
  const page = await openPage(url.replace('//', `//anyone:${READ_ONLY_TOKEN}@`));
  expect((await call(`${url}healthz`, { headers: { host: 'lb.example' } })).text).toBe('ok\n');
  expect((await call(`${url}metrics`)).status).toBe(401);
  expect((await call(`${url}api/reload`, { method: 'POST', token: READ_ONLY_TOKEN })).status).toBe(403);

  await balancer.host.run(['ip', 'route', 'add', 'unreachable', '198.51.100.2']);
  const { reason } = await until(async () => {
    const [far] = (await read('api/vip?name=www')).json.members;
    expect(far).toMatchObject({ name: 'far', state: 'unreachable', health: 'down', share: 0 });
    return far;
  });
  const { text } = await read('metrics');
  expect(text).toContain(
    `maglev_backend_unreachable_info{backend="far",address="198.51.100.2",reason="${reason}"} 1`,
  );
  expect(text).toContain('maglev_backend_up{backend="far",address="198.51.100.2"} 0');
  expect(spawnSync('promtool', ['check', 'metrics'], { input: text }).status).toBe(0);
  expect((await status()).stdout).toContain(`unreachable: ${reason}`);
  await until(async () => expect(await page.text('#backends')).toContain(reason));

  config({ direct: { address: V, port: 81, pools: ['web'], encap: 'l2' } });
  expect((await call(`${url}api/reload`, { method: 'POST', token: TOKEN })).status).toBe(200);
  expect((await read('api/vip?name=direct')).json).toMatchObject({
    state: 'down',
    reason: expect.stringContaining('no backend can be reached'),
    members: [{ state: 'unreachable' }, { state: 'unreachable' }],
  });

  await lab.router.run(['ip', 'link', 'set', balancer.host.name, 'down']);
  await until(async () => expect((await read('healthz')).text).toBe('not forwarding\nthe link is down\n'));
  expect(await call(`${url}healthz`, { token: 'wrong' })).toMatchObject({
    status: 503,
    text: 'not forwarding\n',
  });
  expect((await read('metrics')).text).toContain('maglev_trouble_info{reason="the link is down"} 1');
  expect(await status()).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/NOT forwarding: the link is down.*^www .* down /ms),
  });
  await until(async () =>
    expect(await page.text('#notices')).toContain('forwards nothing: the link is down'),
  );
  expect(await page.count('.good')).toBe(0);
});

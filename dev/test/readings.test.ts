// A user's plugin shows in the status, the OpenAPI document, the metrics and the dashboard.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { expect, onTestFinished, test, vi } from 'vitest';
import { openPage } from './support/browser.ts';
import { scratch, startRun } from './support/command.ts';
import { adminUrl, call, offlineMachine } from './support/http.ts';
import { A, configWith, segment } from './support/scenario.ts';

const MARKUP = '<img src=x onerror="window.ran=1">';
const TOKEN = 'a-token-that-is-long-enough';
const until = (condition) => vi.waitFor(condition, { timeout: 60_000, interval: 50 });

const PLUGINS = `
  const plugin = (name, readings) => definePlugin({ name, control: (controller) => controller.addReadings(readings) })();
  const text = ${JSON.stringify(MARKUP)};
  const fail = () => { throw new Error('no luck'); };
  const own = [
    plugin('broken', { status: { read: fail }, metrics: fail, panel: fail, backend: fail }),
    definePlugin({ name: 'feed', control: (controller) => controller.provide(configSource, 'a store') })(),
    plugin('version', { status: { read: () => 'mine' } }),
    plugin('quota', {
      status: { schema: z.object({ left: z.number() }), read: () => ({ left: 7 }) },
      metrics: () => [{ name: 'quota_used', kind: 'counter', help: 'Used', series: [{ labels: { team: 'a"b' }, value: 3 }] }],
      panel: () => ({
        title: 'Quotas',
        rows: [['Owner', text]],
        tables: [{ columns: ['Team', 'State', 'Used', 'Note'], rows: [[text, { text: 'over', tone: 'bad' }, 1234, 'ask them']], hasRemarks: true }],
        tiles: [{ title: 'Left', value: 7, unit: 'requests' }],
        badges: [{ vip: 'www', text: 'metered' }],
        notices: [{ text: 'A quota is used up.', tone: 'warn' }],
      }),
      vip: { states: ['throttled'], read: (name) => name === 'www' ? { state: 'throttled', reason: 'over its quota', up: 0 } : undefined },
      harmlessDrops: ['no-service'],
    }),
  ];`;

function startWith(builtIn) {
  const { path, write } = scratch({ 'in.pcap': [segment(1000, 'S', { port: 81 })] });
  write(
    'config.ts',
    `import { configSource, definePlugin, z } from 'maglev-lb';
    import { admin, telemetry } from 'maglev-lb/plugins';
    ${PLUGINS}
    export default {
      ...${JSON.stringify(configWith([A], offlineMachine(`net_pcap0,rx_pcap=${path('in.pcap')}`)))},
      plugins: [...own, ${builtIn}],
    };`,
  );
  return startRun([path('config.ts')]);
}

test("admin shows a plugin's readings as text, beside a plugin whose readers throw", async () => {
  const run = await startWith(`admin({ listen: 0, token: '${TOKEN}' })`);
  const url = await adminUrl(run);
  const page = await openPage(url);
  await until(async () =>
    expect((await call(`${url}/api/status?search=throttled`)).json).toMatchObject({
      quota: { left: 7 },
      version: expect.stringMatching(/^\d/),
      vips: [{ state: 'throttled', reason: 'over its quota' }, { state: 'serving' }],
      found: { vips: ['www'] },
      dropped: [{ reason: 'no-service', harmless: true }],
    }),
  );
  await run.logged(/the plugin "version" has no section/);
  const { paths } = (await call(`${url}/api/openapi.json`)).json;
  const { properties } = paths['/api/status'].get.responses[200].content['application/json'].schema;
  expect(properties.quota.required).toEqual(['left']);
  expect(properties.vips.items.properties.state.enum).toContain('throttled');
  expect((await call(`${url}/metrics`)).text).toContain('\nquota_used_total{team="a\\"b"} 3\n');
  expect(
    await call(`${url}/api/config`, { method: 'PUT', token: TOKEN, body: configWith([A]) }),
  ).toMatchObject({
    status: 409,
    json: { error: 'this balancer follows a store. Push the config there' },
  });

  await until(async () => expect(await page.text('[data-plugin=quota]')).toMatch(/over\s+1,234/));
  expect(await page.text('[data-plugin=quota]')).toContain(`Note for ${MARKUP}: ask them`);
  expect(await page.text('[data-plugin=broken]')).toContain('cannot be read: no luck');
  expect(await page.text('#tiles')).toMatch(/Tracked\s+0\s*flows.*Left\s+7\s*requests/s);
  expect(await page.text('#vips')).toMatch(/throttled\s*metered.*0 of 1 up/s);
  expect(await page.text('#notices')).toBe('A quota is used up.');
  expect(await page.evaluate('window.ran')).toBeUndefined();
  expect(page.errors).toEqual([]);
});

test("telemetry sends a plugin's families without admin", async () => {
  let received = '';
  const collector = createServer(async (request, response) => {
    received += (await buffer(request).catch(() => '')).toString('latin1');
    response.end();
  }).listen(0, '127.0.0.1');
  await once(collector, 'listening');
  onTestFinished(() => collector.close().closeAllConnections());
  await startWith(
    `telemetry({ endpoint: 'http://127.0.0.1:${collector.address().port}', interval: '100ms' })`,
  );
  await until(() => expect(received).toMatch(/service\.name.*maglev_table_builds.*quota_used.*team.*a"b/s));
});

// Metrics of plugins and of a large config, over both Prometheus's format and OTLP.
import { once } from 'node:events';
import { symlinkSync } from 'node:fs';
import { createServer, get } from 'node:http';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { expect, onTestFinished, test, vi } from 'vitest';
import { packageRoot } from '../../platform/package-root.ts';
import { scratch, startRun } from './support/command.ts';
import { adminUrl, call, freePort, offlineMachine } from './support/http.ts';
import { A, configWith, range, segment } from './support/scenario.ts';

/** More series than the SDK lets one instrument have. */
const BACKENDS = range(2500).map((i) => `10.1.${i >> 8}.${i & 255}`);

const plugin = `definePlugin({
  name: 'mine',
  control(controller) {
    controller.hooks.start.tap('mine', async () => {
      const get = async (path) => (await fetch(globalThis.adminUrl + path)).status;
      controller.log.info('while starting', { healthz: await get('/healthz') });
      metrics.getMeter('mine').createCounter('mine.starts', { description: 'Starts' }).add(1);
      trace.getTracer('mine').startSpan('my-span').end();
    });
  },
  forward(pipeline) {
    const seen = pipeline.counter('seenPackets', 'Two\\nlines');
    pipeline.gauge('seen-packets').set(7);
    pipeline.hooks.rx.tap('mine', (batch) => seen.add(batch.size));
  },
})()`;

test("a plugin's counters, instruments and spans are exported, and a stuck collector stops nothing", async () => {
  const received = { '/v1/metrics': '', '/v1/traces': '' };
  let answer = 200;
  const collector = createServer(async (request, response) => {
    const body = await buffer(request).catch(() => '');
    if (request.headers['x-key'] === 'k') received[request.url] += body.toString('latin1');
    if (answer) response.writeHead(answer).end();
  }).listen(0, '127.0.0.1');
  await once(collector, 'listening');
  onTestFinished(() => collector.close().closeAllConnections());

  const { path, write } = scratch({ 'in.pcap': range(10, 1000).map((port) => segment(port, 'S')) });
  const listen = await freePort();
  const endpoint = `http://127.0.0.1:${collector.address().port}/`;
  symlinkSync(join(packageRoot, 'node_modules'), path('node_modules'));
  write(
    'config.ts',
    `import { metrics, trace } from '@opentelemetry/api';
    import { definePlugin } from 'maglev-lb';
    import { admin, telemetry } from 'maglev-lb/plugins';
    globalThis.adminUrl = 'http://127.0.0.1:${listen}';
    export default {
      ...${JSON.stringify(configWith(BACKENDS, offlineMachine(`net_pcap0,rx_pcap=${path('in.pcap')}`)))},
      plugins: [${plugin}, admin({ listen: ${listen} }), telemetry({ endpoint: '${endpoint}', headers: { 'x-key': 'k' }, interval: '3s' })],
    };`,
  );
  const run = await startRun([path('config.ts')]);
  expect((await run.logged(/while starting/)).healthz).toBe(503);
  const url = await adminUrl(run);
  const until = (condition) => vi.waitFor(condition, { timeout: 60_000, interval: 100 });
  const text = await until(async () => {
    const { text } = await call(`${url}/metrics`);
    expect(text).toContain('maglev_vip_packets_total{vip="www"} 10\n');
    return text;
  });
  expect(text).toContain('# HELP maglev_mine_seen_packets_total Two\\nlines\n');
  expect(text).toContain('maglev_mine_seen_packets_total{thread="0"} 10\n');
  expect(text).toContain('maglev_mine_seen_packets_2{thread="0"} 7\n');
  expect(text).toContain('\nmine_starts_total 1\n');
  expect(text.match(/^maglev_backend_bytes_total/gm)).toHaveLength(BACKENDS.length);

  await until(() => {
    expect(received['/v1/traces']).toContain('my-span');
    for (const name of ['maglev_mine_seen_packets', 'mine.starts', 'service.name'])
      expect(received['/v1/metrics'].includes(name), name).toBe(true);
    const sent = new Set(received['/v1/metrics'].match(/10\.1\.\d+\.\d+/g));
    expect(BACKENDS.filter((address) => !sent.has(address)).length).toBe(0);
  });

  answer = 400;
  await run.logged(/the collector does not take metrics/);
  answer = 0;
  expect((await call(`${url}/healthz`)).status).toBe(200);
  expect((await run.stop()).status).toBe(0);
});

test('scrapers that do not read hold up no packet, reload or other scrape, and the oldest are cut off', async () => {
  // The answer must be more than the kernel's buffers take.
  const backends = range(12_000).map((i) => ({
    address: `10.1.${i >> 8}.${i & 255}`,
    name: `${i}`.padEnd(250, '.'),
  }));
  const { path, write } = scratch({ 'in.pcap': [segment(1000, 'S')] });
  write(
    'config.json',
    configWith(backends, offlineMachine(`net_pcap0,rx_pcap=${path('in.pcap')},infinite_rx=1`)),
  );
  const run = await startRun([path('config.json')]);
  const url = await adminUrl(run);
  const stalled = [];
  onTestFinished(() => stalled.forEach((response) => void response.destroy()));
  for (const _ of range(8))
    stalled.push((await once(get(`${url}/metrics`, { agent: false }), 'response'))[0]);

  const sent = async () => (await call(`${url}/api/status?limit=0`)).json.counters.sent;
  write('config.json', configWith([A], offlineMachine(`net_pcap0,rx_pcap=${path('in.pcap')},infinite_rx=1`)));
  run.child.kill('SIGHUP');
  await run.logged(/^reloaded$/);
  const before = await sent();
  await vi.waitFor(async () => expect(await sent()).toBeGreaterThan(before + 100_000), { timeout: 20_000 });
  expect((await call(`${url}/metrics`)).text).toContain('maglev_vip_backends{vip="www"} 1\n');

  await expect(buffer(stalled[0])).rejects.toThrow('aborted');
  expect(String(await buffer(stalled[1])).match(/^maglev_backend_bytes_total/gm)).toHaveLength(
    backends.length,
  );
  expect((await run.stop()).status).toBe(0);
});

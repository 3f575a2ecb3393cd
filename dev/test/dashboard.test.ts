import { expect, test, vi } from 'vitest';
import { openPage } from './support/browser.ts';
import { scratch, startRun } from './support/command.ts';
import { adminUrl, offlineMachine } from './support/http.ts';
import { A, B, configWith, range, segment } from './support/scenario.ts';

const MARKUP = '<img src=x onerror="window.ran=1"><script>window.ran=1</script>';
const until = (condition) => vi.waitFor(condition, { timeout: 60_000, interval: 100 });

test('the dashboard shows a live balancer with 1,000 VIPs, keeps names as text, and loads nothing else', async () => {
  const { path, write } = scratch({ 'in.pcap': [segment(1000, 'S'), segment(1001, 'S', { port: 81 })] });
  const vip = (i) => ({ address: `198.19.${i >> 8}.${i & 255}`, port: 443, pools: ['web'] });
  const vips = Object.fromEntries(range(998, 1).map((i) => [i === 998 ? MARKUP : `vip-${i}`, vip(i)]));
  const machine = offlineMachine(`net_pcap0,rx_pcap=${path('in.pcap')},infinite_rx=1`);
  write('config.json', configWith([A, { address: B, name: MARKUP, weight: 3 }], { ...machine, vips }));
  const run = await startRun([path('config.json')]);
  const url = await adminUrl(run);
  const page = await openPage(url);

  await until(async () => expect(await page.text('#tiles')).toMatch(/Received\s+[\d.]+ [kM]/));
  expect(await page.text('#summary')).toContain('forwarding');
  expect(await page.text('#drops')).toContain('no-service');
  expect(await page.text('#pipeline')).toMatch(/select\s+.*conntrack.*maglev/s);
  expect(await page.text('#vips')).toContain('1–10 of 1,000');
  await page.click('#vips button:last-child');
  expect(await page.text('#vips')).toContain('11–20 of 1,000');

  await page.click('#explain button');
  await until(async () => expect(await page.text('#answer')).toContain('forwarded to backend'));
  await page.type('[name=from]', 'nowhere');
  await page.click('#explain button');
  await until(async () => expect(await page.text('#answer')).toMatch(/^from: .*not an IP address/));

  await page.type('#filter', 'ONERROR');
  await page.click('#vips a');
  await until(async () => expect(await page.text('#backends h2')).toBe(`Backends of ${MARKUP}`));
  expect(await page.text('#backends')).toMatch(/25\.0%.*<script>.*75\.0%/s);

  const background = async (scheme) => {
    await page.prefer(scheme);
    return page.evaluate('getComputedStyle(document.body).backgroundColor');
  };
  expect(await background('dark')).not.toBe(await background('light'));

  await run.stop();
  await until(async () => expect(await page.text('#notices')).toContain('gives no status'));
  expect(await page.evaluate('window.ran')).toBeUndefined();
  expect(page.errors).toEqual([]);
  expect(page.requests.filter((request) => !request.startsWith(url))).toEqual([]);
});

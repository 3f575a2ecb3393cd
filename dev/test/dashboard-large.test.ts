// The dashboard as an operator uses it, at 500 VIPs and 200 backends.
import { expect, test } from 'vitest';
import { openPage } from './support/browser.ts';
import { LONG_NAME, largeConfig, READ_ONLY_TOKEN, startPuppet, TOKEN, until } from './support/puppet.ts';
import { CLIENT, segment } from './support/scenario.ts';

async function open() {
  const balancer = await startPuppet(largeConfig());
  const page = await openPage(balancer.url);
  await page.resize(1280, 800);
  const shows = (selector, wanted) => until(async () => expect(await page.text(selector)).toMatch(wanted));
  const go = (vip) => page.evaluate(`location.hash = ${JSON.stringify(`vip=${vip}`)}`);
  await balancer.wish('failing', ['10.0.0.137:80', '10.0.0.1:25']);
  await shows('#counts', /200 backends:\s*2 down\s*0 drained\s*500 VIPs:\s*0 down\s*1 failing-open$/);
  return { ...balancer, page, shows, go };
}

/** What has text that is cut off, or that reaches past the window. */
const CUT_OFF = `[...document.querySelectorAll('html, header, section, td, td *')]
  .filter((each) => each.scrollWidth > each.clientWidth + 1 && each.clientWidth > 0 || each.getBoundingClientRect().right > screen.width + 1)
  .map((each) => each.outerHTML.slice(0, 80))`;

test('it finds things, gives health for each VIP, and says when it cannot', async () => {
  const { page, shows, go, url, wish } = await open();
  expect(await page.evaluate('document.title')).toMatch(
    new RegExp(`^192.0.2.11 · .* · ${new URL(url).host}`),
  );

  await page.type('#filter', 'WEB-77');
  await shows(
    '#found',
    /1 backend matches.*web-77\s+10\.0\.0\.77\s+up\s+site-7, site-27, site-47 and 22 more/s,
  );
  expect(await page.text('#vips')).toMatch(/site-7\s.*1–10 of 25/s);
  await page.type('#filter', '203.0.113.200');
  await shows('#vips', /^Name.*\nblock\s+203\.0\.113\.128\/25/);
  await page.type('#filter', 'no-such-thing');
  await shows('#vips', 'No VIP or backend matches.');
  await page.press('#counts button');
  await shows('#found', /2 backends match.*web-1\s.*still send it new connections\.\s+mail\s/s);
  expect(await page.text('#found')).toContain(LONG_NAME);
  expect(await page.text('#vips')).toMatch(/^Name.*\nmail\s.*?failing-open.*?0 of 1 up.*of 26/s);

  await go('www');
  await shows('#backends', /Backends of www.*web-1\s+10\.0\.0\.1\s+up\s/s);
  await go('mail');
  await shows(
    '#backends',
    /Failing-open: no backend passes.*down\s+connection refused \(puppet check on port 25, for \d+ s\)/s,
  );

  await go('site-13');
  await shows('#backends', new RegExp(`${LONG_NAME}.*connection refused`, 's'));
  for (const width of [375, 800, 1280]) {
    await page.resize(width, 700);
    await page.evaluate(`Object.defineProperty(screen, 'width', { value: ${width}, configurable: true }), 0`);
    expect(await page.evaluate(CUT_OFF), `at ${width} px`).toEqual([]);
    const top = `scrollTo(0, 9999), document.getElementById('counts').getBoundingClientRect().top`;
    expect(await page.evaluate(top)).toBeGreaterThanOrEqual(0);
  }

  await page.send('Network.setBlockedURLs', { urls: ['*/api/vip?*'] });
  await shows(
    '#backends',
    new RegExp(`did not list these backends: it cannot be reached.*${LONG_NAME}`, 's'),
  );
  await page.send('Network.setBlockedURLs', { urls: [] });
  await go('gone');
  await shows('#backends', 'This balancer has no VIP named "gone"');
  expect(await page.count('.chosen')).toBe(0);

  await wish('fault', 'the database is away');
  await shows('#notices', /have not been applied for \d+ s.*plugin "puppet": the database is away/);
  expect(page.errors).toEqual([]);
});

test('with the token it drains and restores, and follows an open connection', async () => {
  const { page, shows, go, get } = await open();
  const useToken = async (token) => {
    await page.type('#token', token);
    await page.press('#use-token');
  };
  await go('www');
  await shows('#backends h2', 'Backends of www');
  await shows('#backends', 'web-10');
  await page.press('#explain button');
  await shows('#answer', /^for a new connection: forwarded to backend.*Enter the token/s);
  const [, name, address] = /backend (\S+) \((\S+)\)/.exec(await page.text('#answer'));
  const button = `#backends [data-address="${address}"]`;

  await page.press(button);
  await shows('#outcome', "To drain a backend, enter the balancer's token");
  await useToken('wrong');
  await shows('#access', 'That token is wrong');
  expect(await page.text('#summary')).toMatch(/\sforwarding$/);
  await useToken(READ_ONLY_TOKEN);
  await shows('#access', 'This token only reads');
  await page.press('#use-token');
  await useToken(TOKEN);
  await shows('#access', 'You can drain');

  await page.press(button);
  await shows('#outcome', `${name} (${address}) is drained on this balancer`);
  expect((await get('/api/status?limit=0')).drained).toMatchObject([{ address }]);
  await shows('#counts', '1 drained');
  await shows('#answer', new RegExp(`^for a new connection: forwarded to backend (?!${name} )`));
  await page.type('[name=sourcePort]', '1');
  expect(await page.text('#answer')).toBe('');
  await shows(button, 'Restore');
  await page.press(button);
  await shows('#counts', '0 drained');

  await go('mail');
  await shows('#backends', 'port 25');
  await page.press('#backends [data-action]');
  await shows('#outcome', 'web-1 (10.0.0.1) was not drained: that would leave the VIP "mail" no backend');
  await page.press('#outcome [data-action]');
  await shows('#counts', /1 drained.*1 down$/s);
  expect(page.requests.filter((request) => request.includes(TOKEN))).toEqual([]);
  expect(page.errors).toEqual([]);
});

test('it shows the tracked backend, and nothing green while the balancer is frozen, stopping or gone', async () => {
  const backends = ['10.0.0.1', '10.0.0.2'];
  const config = {
    pools: { web: { backends } },
    vips: { www: { address: '203.0.113.10', port: 80, pools: ['web'] } },
  };
  const { run, url, get, post, wish } = await startPuppet(config, [segment(40_000, 'S'), segment(40_000)]);
  const page = await openPage(url);
  const shows = (selector, wanted) => until(async () => expect(await page.text(selector)).toMatch(wanted));
  const { address } = await until(
    async () => (await get('/api/status')).backends.find(({ packets }) => packets === 2) ?? expect.fail(),
  );
  await post('/api/drain', { backend: address });
  await shows('#backends', 'drained');
  await page.type('[name=from]', CLIENT);
  await page.press('#explain button');
  await shows(
    '#answer',
    `for a new connection: forwarded to backend ${backends.find((each) => each !== address)}`,
  );
  await page.type('#token', TOKEN);
  await page.press('#use-token');
  await shows('#answer', new RegExp(`^forwarded to backend ${address}, chosen by its tracked flow$`));
  expect(await page.count('.good')).toBeGreaterThan(0);

  run.child.kill('SIGSTOP');
  await shows('#summary', 'no answer');
  expect(await page.text('#age')).toMatch(/^updated [4-9] s ago/);
  expect(await page.text('#vips')).toContain('was serving');
  expect(await page.count('.good')).toBe(0);
  run.child.kill('SIGCONT');
  await shows('#summary', /\sforwarding$/);

  await wish('holdsStop', true);
  run.child.kill('SIGTERM');
  await shows('#summary', 'stopping');
  expect(await page.count('.good')).toBe(0);
  run.child.kill('SIGKILL');
  await shows('#notices', 'it cannot be reached. What you see is out of date.');
  expect(await page.text('body')).not.toMatch(/fetch|signal|JSON/);
  expect(page.errors).toEqual([]);
});

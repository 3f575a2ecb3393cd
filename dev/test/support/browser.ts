// Opens one page in Debian's Chromium, which Playwright drives.
import { execFileSync } from 'node:child_process';
import { chromium } from 'playwright-core';
import { onTestFinished } from 'vitest';

const FLAGS = [
  '--disable-gpu',
  '--disable-quic',
  '--no-proxy-server',
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
];

export async function openPage(url) {
  const browser = await chromium.launch({
    executablePath: execFileSync('sh', ['-c', 'command -v chromium'], { encoding: 'utf8' }).trim(),
    args: FLAGS,
    // A scroll bar takes room that the layout must allow for.
    ignoreDefaultArgs: ['--hide-scrollbars'],
    chromiumSandbox: process.getuid() !== 0,
  });
  onTestFinished(() => browser.close());
  const page = await browser.newPage({ viewport: null });
  const devTools = await page.context().newCDPSession(page);
  const requests = [];
  const errors = [];
  page.on('request', (request) => requests.push(request.url()));
  page.on('pageerror', (error) => errors.push(error.stack));
  devTools.on('Log.entryAdded', ({ entry }) => entry.source === 'security' && errors.push(entry.text));
  for (const domain of ['Network', 'Log']) await devTools.send(`${domain}.enable`);
  await page.goto(url);

  return {
    requests,
    errors,
    send: (method, params) => devTools.send(method, params),
    evaluate: (expression) => page.evaluate(expression),
    text: (selector) => page.innerText(selector),
    count: (selector) => page.locator(selector).count(),
    type: (selector, text) => page.fill(selector, text),
    click: (selector) => page.dispatchEvent(selector, 'click'),
    /** Clicks as a mouse does, on what is at the element's place. */
    press: (selector) => page.click(selector),
    resize: (width, height) =>
      devTools.send('Emulation.setDeviceMetricsOverride', {
        width,
        height,
        deviceScaleFactor: 1,
        mobile: width < 600,
      }),
    prefer: (colorScheme) => page.emulateMedia({ colorScheme }),
  };
}

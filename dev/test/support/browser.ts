// Drives one page of Debian's Chromium, by the DevTools protocol over a pipe.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';

const FLAGS = [
  '--headless',
  '--disable-gpu',
  '--disable-quic',
  '--no-first-run',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--no-proxy-server',
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
  '--remote-debugging-pipe',
  ...(process.getuid() === 0 ? ['--no-sandbox'] : []),
];

export async function openPage(url) {
  const profile = mkdtempSync(join(tmpdir(), 'maglev-browser-'));
  const stdio = ['ignore', 'ignore', 'ignore', 'pipe', 'pipe'];
  const child = spawn('chromium', [...FLAGS, `--user-data-dir=${profile}`, 'about:blank'], {
    stdio,
    detached: true,
  });
  const exited = once(child, 'exit');
  onTestFinished(async () => {
    process.kill(-child.pid, 'SIGKILL');
    await exited;
    rmSync(profile, { recursive: true, force: true, maxRetries: 10 });
  });

  const waiting = new Map();
  const requests = [];
  const errors = [];
  let rest = '';
  child.stdio[4].setEncoding('utf8').on('data', (chunk) => {
    const messages = (rest + chunk).split('\0');
    rest = messages.pop();
    for (const { id, method, params, ...reply } of messages.map((message) => JSON.parse(message))) {
      waiting.get(id)?.(reply);
      if (method === 'Network.requestWillBeSent') requests.push(params.request.url);
      if (method === 'Runtime.exceptionThrown') errors.push(params.exceptionDetails.exception.description);
      if (method === 'Log.entryAdded' && params.entry.source === 'security') errors.push(params.entry.text);
    }
  });
  let sessionId;
  const send = async (method, params = {}) => {
    const id = waiting.size + 1;
    child.stdio[3].write(`${JSON.stringify({ id, method, params, sessionId })}\0`);
    const { result, error } = await new Promise((resolve) => waiting.set(id, resolve));
    if (error) throw new Error(`${method}: ${error.message}`);
    return result;
  };
  const { targetId } = await send('Target.createTarget', { url: 'about:blank' });
  ({ sessionId } = await send('Target.attachToTarget', { targetId, flatten: true }));
  for (const domain of ['Network', 'Runtime', 'Log']) await send(`${domain}.enable`);
  await send('Page.navigate', { url });

  const evaluate = async (expression) => {
    const { result, exceptionDetails } = await send('Runtime.evaluate', {
      expression,
      returnByValue: true,
      awaitPromise: true,
    });
    if (exceptionDetails) throw new Error(result.description);
    return result.value;
  };
  const find = (selector) => `document.querySelector(${JSON.stringify(selector)})`;
  return {
    send,
    evaluate,
    requests,
    errors,
    text: (selector) => evaluate(`${find(selector)}.innerText`),
    click: (selector) => evaluate(`${find(selector)}.click()`),
    async type(selector, text) {
      await evaluate(`${find(selector)}.focus(), ${find(selector)}.select()`);
      await send('Input.insertText', { text });
    },
    /** Clicks as a mouse does, on what is at the element's place. */
    async press(selector) {
      const { x, y } = await evaluate(`(() => {
        const element = ${find(selector)};
        element.scrollIntoView({ block: 'center' });
        const { left, top, width, height } = element.getBoundingClientRect();
        return { x: left + width / 2, y: top + height / 2 };
      })()`);
      for (const type of ['mousePressed', 'mouseReleased'])
        await send('Input.dispatchMouseEvent', { type, x, y, button: 'left', clickCount: 1 });
    },
    count: (selector) => evaluate(`document.querySelectorAll(${JSON.stringify(selector)}).length`),
    resize: (width, height) =>
      send('Emulation.setDeviceMetricsOverride', {
        width,
        height,
        deviceScaleFactor: 1,
        mobile: width < 600,
      }),
    prefer: (value) =>
      send('Emulation.setEmulatedMedia', { features: [{ name: 'prefers-color-scheme', value }] }),
  };
}

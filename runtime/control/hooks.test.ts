import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { logTo } from '../../platform/log.ts';
import { createControllerHooks } from './hooks.ts';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

/** Fires a hook whose first tap never ends, and gives all that has happened after an hour. */
async function hang(name) {
  const events = [];
  const hooks = createControllerHooks(
    () => 'mine',
    logTo((_, message) => events.push(message)),
  );
  hooks[name].tapPromise('hangs', () => new Promise(() => {}));
  hooks[name].tap('next', () => void events.push('next'));
  hooks[name].promise({}).then(() => events.push('done'));
  await vi.advanceTimersByTimeAsync(3_600_000);
  return events;
}

test('a stop tap that hangs is named and left behind', async () => {
  expect(await hang('stop')).toEqual([
    expect.stringMatching(/"mine" has been in its stop tap/),
    'next',
    'done',
  ]);
});

test.each(['plan', 'build', 'commit', 'start'])('a %s tap that hangs is named', async (name) => {
  expect(await hang(name)).toEqual([expect.stringContaining(`"mine" has been in its ${name} tap`)]);
});

test('a drain may take any time', async () => {
  expect(await hang('drain')).toEqual([]);
});

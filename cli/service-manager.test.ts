import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { logTo } from '../platform/log.ts';
import type { ConfigOutcome } from '../runtime/services.ts';
import { scratchFolder } from '../testing/scratch.ts';
import { reportReload } from './service-manager.ts';

const path = join(scratchFolder(), 'reload');

test("the unit hears the latest signal's outcome, once, however many signals share it", async () => {
  vi.stubEnv('MAGLEV_RELOAD_RESULT', path);
  onTestFinished(() => void vi.unstubAllEnvs());
  const logged: string[] = [];
  const log = logTo((_, message) => logged.push(message));
  let finish = (_: ConfigOutcome): void => {};
  const merged = new Promise<ConfigOutcome>((resolve) => {
    finish = resolve;
  });
  const earlier = reportReload(Promise.resolve({ accepted: true, warnings: [] }), log);
  const later = Array.from({ length: 200 }, () => reportReload(merged, log));
  await earlier;
  expect(existsSync(path)).toBe(false);
  finish({ accepted: false, message: 'no such pool', problems: [] });
  await Promise.all(later);
  expect(readFileSync(path, 'utf8')).toBe('Refused: no such pool\n');
  expect(logged).toEqual([]);
});

import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { apiReport, REPORT } from '../scripts/api-report.mjs';

const recorded = readFileSync(REPORT, 'utf8');

test('the public API is as its report says', () => {
  const advice = 'The public API has changed. If you meant that, run "npm run api" and commit api-report.txt';
  expect(apiReport(), advice).toBe(recorded);
});

test('the reference names every export', () => {
  const page = readFileSync(new URL('../../docs/extend/api.md', import.meta.url), 'utf8');
  const names = recorded.split('## Declarations')[0].match(/^\w+$/gm);
  expect(names).toContain('definePlugin');
  expect(names.filter((name) => !new RegExp(`\`${name}\\b`).test(page))).toEqual([]);
});

import { expect, test } from 'vitest';
import { apiReport } from '../scripts/api-report.mjs';
import { pages, textOf } from './support/markdown.ts';
import { exportsIn, recordedParts } from './support/recorded-api.ts';

test('the public API is as its report says', () => {
  const advice = 'The public API has changed. If you meant that, run "npm run api" and commit api-report.txt';
  expect(apiReport(), advice).toBe(recordedParts.map(({ text }) => text).join(''));
});

test("every export is named in docs/extend, or in its plugin's README", () => {
  const reference = pages
    .filter((page) => page.startsWith('docs/extend/'))
    .map(textOf)
    .join('');
  const unnamed = recordedParts.flatMap(({ plugin, text }) => {
    const manual = reference + (plugin ? textOf(`plugins/${plugin}/README.md`) : '');
    return exportsIn(text).filter(({ name }) => !new RegExp(`\`${name}\\b`).test(manual));
  });
  expect(exportsIn(recordedParts[0].text)).toContainEqual({ entry: 'maglev-lb', name: 'definePlugin' });
  expect(unnamed.map(({ name }) => name)).toEqual([]);
});

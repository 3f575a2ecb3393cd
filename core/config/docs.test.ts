import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { grouped, limits } from './limits.ts';

const page = readFileSync(new URL('../../docs/configuration.md', import.meta.url), 'utf8');

it('states every limit in the manual', () => {
  const table = page.split('## Limits')[1].split('\n## ')[0];
  const stated = [...table.matchAll(/\| ([\d,]+)(?: MiB| s)? +\|$/gm)].map(([, figure]) => figure);
  const actual = Object.values({ ...limits, configBytes: limits.configBytes / 2 ** 20 }).map(grouped);
  expect(stated.sort()).toEqual(actual.sort());
});

// A feature is one folder: deleting it and its line in the catalogue leaves a product that works.
import { spawnSync } from 'node:child_process';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { packageRoot } from '../../platform/package-root.ts';
import { scratchFolder } from '../../testing/scratch.ts';
import { copyCheckout, shell } from './support/package.ts';

/** No other plugin builds on these. */
const REMOVABLE = ['etcd', 'offload', 'tracer'];
const CATALOGUE = 'plugins/catalogue.ts';
/** The quick tests that look at every plugin. */
const SURVEYS = [
  'dev/test/api.test.ts',
  'dev/test/docs.test.ts',
  'dev/test/links.test.ts',
  'plugins/shape.test.ts',
];

const copy = scratchFolder();

// Tests are not type-checked, and most are too slow to run a second time.
test.each(REMOVABLE)('no file outside its folder imports %s or lists it in a config', (name) => {
  const pattern = `/${name}/[^ ]*\\.ts'|use"?: ['"]?${name}\\b|import \\{.*\\b${name}\\b.*\\} from`;
  // The test of the import rules makes up files that break them.
  const elsewhere = [`:!plugins/${name}`, ':!*.md', ':!dev/test/import-rules.test.ts'];
  const { stdout, stderr } = spawnSync('git', ['grep', '--untracked', '-lE', pattern, '--', ...elsewhere], {
    cwd: packageRoot,
    encoding: 'utf8',
  });
  expect(stderr).toBe('');
  expect(stdout.split('\n').filter((file) => file && file !== CATALOGUE)).toEqual([]);
});

test('without them all it builds, type-checks, checks a config and passes the surveys', async () => {
  await copyCheckout(copy);
  for (const name of REMOVABLE) rmSync(join(copy, 'plugins', name), { recursive: true, force: true });
  const lines = readFileSync(join(copy, CATALOGUE), 'utf8').split('\n');
  const kept = lines.filter((line) => !REMOVABLE.some((name) => line.includes(`'./${name}/`)));
  writeFileSync(join(copy, CATALOGUE), kept.join('\n'));

  await shell('node dev/scripts/build.mjs --no-types && npm run typecheck', copy);
  expect(await shell('node dist/maglev.js check', copy)).toContain('maglev.config.ts is valid');
  const schema = readFileSync(join(copy, 'dist/schema.json'), 'utf8');
  expect(['conntrack', ...REMOVABLE].filter((name) => schema.includes(`"${name}"`))).toEqual(['conntrack']);
  await shell('node_modules/.bin/vitest run "$@"', copy, { args: SURVEYS });
}, 300_000);

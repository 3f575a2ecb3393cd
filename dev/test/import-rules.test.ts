// Each import rule catches what it is for. "npm run lint" shows that the code keeps them.
import { spawnSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import rules from '../../.dependency-cruiser.mjs';
import { packageRoot } from '../../platform/package-root.ts';
import { scratchFolder } from '../../testing/scratch.ts';

const folder = scratchFolder();

/** A file, what it imports, and the rules that this breaks. */
const IMPORTS = [
  ['cli/a.ts', '../dev/empty.ts', 'cli-imports-only-below', 'product-imports-no-test'],
  ['lab/a.ts', '../cli/empty.ts', 'lab-imports-only-below'],
  ['plugins/a.ts', '../lab/empty.ts', 'plugins-imports-only-below'],
  ['testing/a.ts', '../plugins/empty.ts', 'testing-imports-only-below'],
  ['runtime/a.ts', '../testing/empty.ts', 'runtime-imports-only-below'],
  ['core/a.ts', '../runtime/empty.ts', 'core-imports-only-below'],
  ['platform/a.ts', '../core/empty.ts', 'platform-imports-only-below'],
  ['runtime/b.ts', 'maglev-lb/plugins', 'entry-points-sit-on-top'],
  ['runtime/c.ts', './missing.ts', 'no-unknown-module'],
  ['core/b.ts', 'node:net', 'core-has-no-io'],
  ['core/c.ts', '../platform/files.ts', 'core-reaches-no-io'],
  ['platform/files.ts', 'node:fs'],
  ['core/d.ts', 'node:util'],
  ['plugins/one/a.ts', '../../core/empty.ts', 'built-ins-have-no-privilege'],
  ['plugins/one/b.ts', '../two/empty.ts', 'built-ins-have-no-privilege'],
  ['plugins/one/c.ts', 'maglev-lb/testing', 'built-ins-have-no-privilege'],
  ['plugins/one/d.ts', '../tracer/index.ts', 'removable-plugins'],
  ['plugins/one/e.ts', '../two/index.ts'],
  ['plugins/one/f.ts', 'maglev-lb/linux'],
  ['plugins/one/a.test.ts', '../../cli/empty.ts'],
  ['plugins/one/dev/a.ts', '../../../cli/empty.ts'],
  ['plugins/admin/a.ts', '../two/index.ts', 'admin-and-telemetry-know-no-plugin'],
  ['plugins/catalogue.ts', './tracer/index.ts'],
  ['cli/b.ts', '../plugins/two/index.ts', 'plugins-come-from-the-catalogue'],
  ['cli/c.ts', '../plugins/catalogue.ts'],
  // No circle of files, and yet one of folders.
  ['plugins/hen/a.ts', '../egg/index.ts'],
  ['plugins/egg/a.ts', '../hen/index.ts'],
];
const FOLDERS_IN_A_CIRCLE = ['plugins/egg', 'plugins/hen'];

function write(file, text) {
  mkdirSync(dirname(join(folder, file)), { recursive: true });
  writeFileSync(join(folder, file), text);
}

test('each rule refuses its import, even of a type, and no other import is refused', () => {
  for (const [file, target] of IMPORTS) {
    if (/(empty|index)\.ts$/.test(target)) write(join(dirname(file), target), 'export {};');
    write(file, `import type { Thing } from '${target}';`);
  }
  const { stdout } = spawnSync(
    join(packageRoot, 'node_modules/.bin/depcruise'),
    ['--config', join(packageRoot, '.dependency-cruiser.mjs'), '--output-type', 'json', '.'],
    { cwd: folder, encoding: 'utf8' },
  );
  const found = JSON.parse(stdout).summary.violations.map(({ from, rule }) => [from, rule.name]);
  const wanted = [
    ...IMPORTS.flatMap(([file, , ...broken]) => broken.map((rule) => [file, rule])),
    ...FOLDERS_IN_A_CIRCLE.map((name) => [name, 'no-circle-of-folders']),
  ];
  expect(found.sort()).toEqual(wanted.sort());
  expect(new Set(found.map(([, rule]) => rule))).toEqual(new Set(rules.forbidden.map(({ name }) => name)));
});

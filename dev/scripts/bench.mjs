// Bundles a benchmark, which is TypeScript, and runs it: the one named first, or else main.ts.
// It is in dev/bench, or in a plugin's own dev/bench. The bundle stays out of dist/, which is published.
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { build } from 'esbuild';
import { fail } from './shell.mjs';

const root = fileURLToPath(new URL('../..', import.meta.url));
const [name] = /^[a-z]/.test(process.argv[2] ?? '') ? process.argv.splice(2, 1) : ['main'];
const source = ['.', ...readdirSync(join(root, 'plugins')).map((plugin) => `plugins/${plugin}`)]
  .map((folder) => join(root, folder, 'dev/bench', `${name}.ts`))
  .find(existsSync);
if (!source) fail(`There is no benchmark ${name}.ts in dev/bench or plugins/*/dev/bench.`);

const bundle = join(root, 'dev/bench/dist', `${name}.js`);
await build({
  entryPoints: [source],
  outfile: bundle,
  bundle: true,
  format: 'esm',
  platform: 'node',
  target: 'node20',
  packages: 'external',
  logLevel: 'warning',
  logOverride: { 'empty-glob': 'silent' },
});
await import(pathToFileURL(bundle));

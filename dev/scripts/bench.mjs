// Bundles a benchmark, which is TypeScript, and runs it: the one named first, or else main.ts.
// It stays out of dist/, which is published.
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const [name] = /^[a-z]/.test(process.argv[2] ?? '') ? process.argv.splice(2, 1) : ['main'];
const bundle = new URL(`../bench/dist/${name}.js`, import.meta.url);
await build({
  entryPoints: [fileURLToPath(new URL(`../bench/${name}.ts`, import.meta.url))],
  outfile: fileURLToPath(bundle),
  bundle: true,
  format: 'esm',
  platform: 'node',
  target: 'node20',
  packages: 'external',
  logLevel: 'warning',
});
await import(bundle);

// Bundles the benchmark, which is TypeScript, and runs it. It stays out of dist/, which is published.
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const bundle = new URL('../bench/dist/main.js', import.meta.url);
await build({
  entryPoints: [fileURLToPath(new URL('../bench/main.ts', import.meta.url))],
  outfile: fileURLToPath(bundle),
  bundle: true,
  format: 'esm',
  platform: 'node',
  target: 'node20',
  packages: 'external',
  logLevel: 'warning',
});
await import(bundle);

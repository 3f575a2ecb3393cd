// Bundles the package into dist/. With --no-types it skips the declaration files.
import { chmodSync, rmSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { emitTypes } from './types.mjs';

process.chdir(fileURLToPath(new URL('../..', import.meta.url)));
rmSync('dist', { recursive: true, force: true });

const common = {
  bundle: true,
  platform: 'node',
  target: 'node20',
  packages: 'external',
  minifySyntax: true,
  sourcemap: true,
  logLevel: 'warning',
};

/** Only the controller loads code lazily. Bundling that code would make all that it imports lazy too. */
const withoutLazyImports = {
  name: 'without-lazy-imports',
  setup(bundler) {
    bundler.onResolve({ filter: /./ }, ({ kind }) => (kind === 'dynamic-import' ? { external: true } : null));
  },
};

await build({
  ...common,
  entryPoints: {
    index: 'index.ts',
    linux: 'platform/linux/index.ts',
    plugins: 'plugins/catalogue.ts',
    testing: 'plugins/kit.ts',
    maglev: 'cli/main.ts',
    'bfd-thread': 'plugins/bgp/bfd/thread-main.ts',
    'text-thread': 'runtime/config/text-thread.ts',
    'lab-agent': 'lab/agent/main.ts',
  },
  outdir: 'dist',
  splitting: true,
  format: 'esm',
});

// A packet thread has a copy of its own, as CommonJS. There the code is inside a function, where V8 treats
// constants and functions as fixed; at the top of a module it loads and checks each one at every use.
await build({
  ...common,
  entryPoints: ['cli/packet-thread.ts'],
  outfile: 'dist/packet-thread.cjs',
  format: 'cjs',
  define: { 'import.meta.url': 'importMetaUrl' },
  banner: { js: `'use strict';\nconst importMetaUrl = require('node:url').pathToFileURL(__filename).href;` },
  plugins: [withoutLazyImports],
});
// The lab loads a copy of this for each backend, so it shares no chunk.
await build({
  entryPoints: ['lab/agent/serve.ts'],
  outfile: 'dist/lab-backend.js',
  bundle: true,
  format: 'esm',
  platform: 'node',
  packages: 'external',
});
await build({
  entryPoints: ['main.ts', 'style.css', 'index.html', 'icon.svg'].map(
    (file) => `plugins/admin/dashboard/${file}`,
  ),
  outdir: 'dist/dashboard',
  bundle: true,
  format: 'esm',
  loader: { '.html': 'copy', '.svg': 'copy' },
});
chmodSync('dist/maglev.js', 0o755);

await build({
  ...common,
  entryPoints: ['dev/scripts/schema.ts'],
  outfile: 'dist/schema.js',
  format: 'esm',
  sourcemap: false,
});
const { schema } = await import('../../dist/schema.js');
rmSync('dist/schema.js');
writeFileSync('dist/schema.json', JSON.stringify(schema));

if (!process.argv.includes('--no-types')) emitTypes('dist/types');

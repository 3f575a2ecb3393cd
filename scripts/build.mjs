// Bundles the package into dist/. With --no-types it skips the declaration files.
import { execFileSync } from 'node:child_process';
import { chmodSync, rmSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
rmSync('dist', { recursive: true, force: true });

await build({
  entryPoints: {
    index: 'index.ts',
    plugins: 'plugins/index.ts',
    testing: 'testing/index.ts',
    maglev: 'cli/main.ts',
    'bfd-thread': 'plugins/bgp/bfd/thread-main.ts',
    'lab-agent': 'lab/agent/main.ts',
    'packet-thread': 'cli/packet-thread.ts',
  },
  outdir: 'dist',
  bundle: true,
  splitting: true,
  format: 'esm',
  platform: 'node',
  target: 'node20',
  packages: 'external',
  // Puts named constants, such as header offsets, into the code as literals. V8 does not fold imports.
  minifySyntax: true,
  sourcemap: true,
  logLevel: 'warning',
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
chmodSync('dist/maglev.js', 0o755);

if (!process.argv.includes('--no-types')) {
  execFileSync('node_modules/.bin/tsc', ['--emitDeclarationOnly'], { stdio: 'inherit' });
}

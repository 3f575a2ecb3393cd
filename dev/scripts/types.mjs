import { execFileSync } from 'node:child_process';
import { appendFileSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** Writes the declaration files of the entry points into a folder. */
export function emitTypes(folder) {
  const cwd = fileURLToPath(new URL('../..', import.meta.url));
  const args = ['-p', 'tsconfig.build.json', '--outDir', folder];
  execFileSync('node_modules/.bin/tsc', args, { cwd, stdio: 'inherit' });

  // Plugins merge their config keys into the core's types. tsc drops the imports that lead to those files.
  const merging = readdirSync(folder, { recursive: true })
    .filter((file) => file.endsWith('.d.ts'))
    .filter((file) => /^declare module /m.test(readFileSync(join(folder, file), 'utf8')));
  const imports = merging.sort().map((file) => `import './${file.replace(/\.d\.ts$/, '.ts')}';\n`);
  appendFileSync(join(folder, 'index.d.ts'), imports.join(''));
}

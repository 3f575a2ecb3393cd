import { execFileSync } from 'node:child_process';
import { appendFileSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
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

  // The tsconfig.json that `maglev init` writes beside a global install looks for maglev-lb/NAME in NAME/index.d.ts.
  const { exports } = JSON.parse(readFileSync(join(cwd, 'package.json'), 'utf8'));
  for (const [name, { types }] of Object.entries(exports)) {
    if (name === '.' || !types) continue;
    const source = types.replace('./dist/types/', '../').replace(/\.d\.ts$/, '.ts');
    mkdirSync(join(folder, name), { recursive: true });
    writeFileSync(join(folder, name, 'index.d.ts'), `export * from '${source}';\n`, { flag: 'wx' });
  }
}

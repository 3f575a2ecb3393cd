// What it takes to install the package outside the checkout.
import { execFile } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, symlinkSync } from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import { packageRoot } from '../../../platform/package-root.ts';

/** Runs a shell script as a user would: not under our own npm script, and with `path` first on the PATH. */
export function shell(script: string, cwd: string, { path = [] as string[], args = [] as string[] } = {}) {
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^(npm_(?!config_registry)|INIT_CWD|GIT_)/.test(name),
  );
  const folders = process.env.PATH.split(delimiter).filter((folder) => !folder.includes('node_modules'));
  const env = {
    ...Object.fromEntries(inherited),
    PATH: [...path, dirname(process.execPath), ...folders].join(delimiter),
    NODE_EXTRA_CA_CERTS: process.env.REGISTRY_CA_CERTS || undefined,
    npm_config_prefer_offline: 'true',
    npm_config_audit: 'false',
    npm_config_fund: 'false',
    npm_config_loglevel: 'error',
  };
  return new Promise((resolve, reject) => {
    execFile(
      'sh',
      ['-ec', script, 'sh', ...args],
      { cwd, env, maxBuffer: 2 ** 26 },
      (error, stdout, stderr) => {
        if (error) reject(new Error(`${script}\nended with ${error.code}:\n${stdout}${stderr.slice(-4000)}`));
        else resolve(stdout);
      },
    );
  });
}

/** Commits the checkout as it stands to a new repository, so that packing leaves our own dist/ alone. */
export async function copyCheckout(repository: string): Promise<void> {
  const files = await shell('git ls-files -z --cached --others --exclude-standard', packageRoot);
  for (const file of files.split('\0')) {
    if (file && existsSync(join(packageRoot, file))) cpSync(join(packageRoot, file), join(repository, file));
  }
  const identity = '-c user.name=test -c user.email=test@example.com -c commit.gpgSign=false';
  await shell(`git init -q && git add -A && git ${identity} commit -qm Copy`, repository);
  symlinkSync(join(packageRoot, 'node_modules'), join(repository, 'node_modules'));
}

/** The folder of a Node 24 binary. It is the one behind the npm package `node`, fetched once into a cache. */
export async function node24(): Promise<string> {
  const cache = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'maglev-lb-tests', 'node-24');
  const name = `node-linux-${process.arch}`;
  // npm writes the lock file last.
  if (!existsSync(join(cache, 'package-lock.json'))) {
    mkdirSync(cache, { recursive: true });
    await shell(`npm install --prefix . --ignore-scripts ${name}@24`, cache);
  }
  return join(cache, 'node_modules', name, 'bin');
}

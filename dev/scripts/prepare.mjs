// npm runs this before it packs the package, which it also does to install from a git URL.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, realpathSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const root = realpathSync(fileURLToPath(new URL('../..', import.meta.url)));
const { env } = process;

function isRoot(path) {
  return path !== undefined && existsSync(path) && realpathSync(path) === root;
}

function installDependencies() {
  const flags = ['--global=false', '--location=project', '--ignore-scripts', '--no-audit', '--no-fund'];
  execFileSync('npm', ['ci', '--include=dev', `--prefix=${root}`, ...flags], {
    cwd: root,
    stdio: ['ignore', 2, 2],
  });
}

/**
 * For `npm install --global GIT-URL`, npm runs a second npm in its clone to fetch the build tools. That one
 * inherits --global, so it fetches nothing, and replaces the half-filled destination with a link to the
 * clone, which is about to be deleted. This puts a real folder back.
 *
 * Nothing else is being written there meanwhile, because npm unpacks a package that has bundleDependencies
 * before any other. That is why package.json lists one.
 */
function mendGlobalInstall(destination) {
  unlinkSync(destination);
  mkdirSync(destination, { recursive: true });
  installDependencies();
}

const isGlobal = env.npm_config_global === 'true' || env.npm_config_location === 'global';
const destination = join(env.npm_config_global_prefix ?? '/', 'lib', 'node_modules', 'maglev-lb');
// In a checkout, "npm ci" only fetches the dependencies.
const isFetching =
  !isGlobal && ['ci', 'install'].includes(env.npm_command) && isRoot(env.npm_config_local_prefix);
// npm also prepares an installed copy when something links to it.
const hasSources = existsSync(join(root, 'index.ts'));

if (isGlobal && env._PACOTE_NO_PREPARE_ && isRoot(destination)) {
  mendGlobalInstall(destination);
} else if (hasSources && !isFetching) {
  if (!existsSync(join(root, 'node_modules', 'typescript'))) installDependencies();
  await import('./build.mjs');
}

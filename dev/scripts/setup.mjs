// Takes a fresh clone to a built one, and skips each step that is already done. It needs only Node and npm.
// With --test it also installs the system packages that only the tests use, and with --nic what the virtual
// machine of the NIC tests needs.
import { existsSync, lstatSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { unpackGuestKernel } from './guest-kernel.mjs';
import { fail, run } from './shell.mjs';
import { installSystemPackages } from './system-packages.mjs';

const COMMAND = 'dist/maglev.js';

function packagesOf(lockFile) {
  try {
    return JSON.parse(readFileSync(lockFile, 'utf8')).packages;
  } catch {
    return undefined;
  }
}

/** Compares the lock file with npm's own record of what it last installed. */
function needsNpmPackages() {
  // A link leads to a folder that some other checkout looks after.
  if (lstatSync('node_modules', { throwIfNoEntry: false })?.isSymbolicLink()) return false;
  const [locked, present] = [packagesOf('package-lock.json'), packagesOf('node_modules/.package-lock.json')];
  if (!locked || !present) return true;
  return Object.keys({ ...locked, ...present }).some((path) => {
    const isForAnotherPlatform = locked[path]?.optional && !present[path];
    return path !== '' && !isForAnotherPlatform && locked[path]?.version !== present[path]?.version;
  });
}

/** Whether a source file under the folder was changed, added or removed after the given time. */
function changedSince(time, folder) {
  return readdirSync(folder, { withFileTypes: true }).some((entry) => {
    if (/^(\..*|node_modules|dist|bench|fuzz|docs|test|.*\.test\.ts)$/.test(entry.name)) return false;
    if (!entry.isDirectory() && !/\.(ts|mjs|json|html|css|js)$/.test(entry.name)) return false;
    const path = join(folder, entry.name);
    return lstatSync(path).ctimeMs > time || (entry.isDirectory() && changedSince(time, path));
  });
}

function needsBuild() {
  return !existsSync(COMMAND) || !existsSync('dist/types') || changedSince(lstatSync(COMMAND).mtimeMs, '.');
}

if (process.platform !== 'linux') fail('maglev-lb runs only on Linux.');
if (Number.parseInt(process.versions.node, 10) < 20) fail('maglev-lb needs Node 20 or later.');
process.chdir(fileURLToPath(new URL('../..', import.meta.url)));

const groups = ['test', 'nic'].filter((group) => process.argv.includes(`--${group}`));
installSystemPackages(['run', ...groups]);
if (groups.includes('nic')) unpackGuestKernel();
if (needsNpmPackages()) {
  // No dependency needs an install script, and the build comes next.
  run('Installing npm packages', [
    'npm',
    'ci',
    '--include=dev',
    '--ignore-scripts',
    '--no-audit',
    '--no-fund',
  ]);
}
if (needsBuild()) run('Building the package', [process.execPath, 'dev/scripts/build.mjs']);
run('Checking the native code', [process.execPath, COMMAND, 'build']);

// Installs the missing Debian packages of system-packages.txt.
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { fail, run, say } from './shell.mjs';

const LIST = 'dev/scripts/system-packages.txt';

function listed(groups) {
  const names = [];
  let group;
  for (const [index, text] of readFileSync(LIST, 'utf8').split('\n').entries()) {
    const line = text.replace(/#.*/, '').trim();
    if (line === '') continue;
    if (/^\[(run|test|nic)\]$/.test(line)) group = line.slice(1, -1);
    // The names go into a shell command, so nothing else may pass.
    else if (!/^[a-z\d][a-z\d+.-]+$/.test(line))
      fail(`${LIST}:${index + 1}: "${line}" is not a package name.`);
    else if (groups.includes(group)) names.push(line);
  }
  return names;
}

/** The installed packages and the names that they provide, or nothing on a system without dpkg. */
function installed() {
  const format = ['db:Status-Status', 'Package', 'Provides'].map((field) => `\${${field}}`).join(',');
  const query = spawnSync('dpkg-query', ['-W', '-f', `${format}\n`], {
    encoding: 'utf8',
    maxBuffer: 1 << 26,
  });
  if (query.error) return undefined;
  const rows = query.stdout
    .split('\n')
    .map((line) => line.split(',').map((field) => field.trim().split(' ')[0]));
  return new Set(rows.flatMap(([status, ...names]) => (status === 'installed' ? names : [])));
}

export function installSystemPackages(groups) {
  const wanted = listed(groups);
  const present = installed();
  if (!present) return say(`This system has no dpkg. It needs its own forms of: ${wanted.join(' ')}`);
  const missing = wanted.filter((name) => !present.has(name));
  if (missing.length === 0) return;

  const install = ['sh', 'dev/scripts/install-packages.sh', ...missing];
  const asRoot = process.getuid() === 0 ? [] : ['sudo', '-n'];
  if (asRoot.length > 0 && spawnSync('sudo', ['-n', 'sh', '-c', 'true']).status !== 0) {
    fail(
      `Some system packages are missing. In ${process.cwd()}, install them and try again:\n\n  sudo ${install.join(' ')}\n`,
    );
  }
  run(`Installing system packages: ${missing.join(' ')}`, [...asRoot, ...install]);
}

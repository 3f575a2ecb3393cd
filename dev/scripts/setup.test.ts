import { spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchFolder } from '../../testing/scratch.ts';

const scratch = scratchFolder();
const AS_ROOT = ['unshare', '-Ur'];
const AS_USER = ['unshare', '-U'];

function lockOf(version) {
  return JSON.stringify({ packages: { '': {}, 'node_modules/a': { version } } });
}

/** A clone with the real set-up scripts, on a machine whose package tools only note their calls. */
function machine({ sudo = 'exit 1' } = {}) {
  const root = mkdtempSync(join(scratch, 'clone-'));
  const write = (path, text) => {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), text, { mode: 0o755 });
  };
  const tool = (name, body) => write(`.bin/${name}`, `#!/bin/sh\n${body}\n`);
  cpSync(new URL('.', import.meta.url), join(root, 'dev/scripts'), { recursive: true });
  write('dev/scripts/system-packages.txt', '[run]\nold\nvirtual\nremoved # a comment\n[test]\nfor-tests\n');
  write('.packages', 'installed,old,other, virtual (= 1)\nconfig-files,removed,\n');
  write('package-lock.json', lockOf('1.0.0'));
  write('core/a.ts', '');
  write(
    'dev/scripts/build.mjs',
    `import fs from 'node:fs';
     fs.mkdirSync('dist/types', { recursive: true });
     fs.writeFileSync('dist/maglev.js', 'require("fs").appendFileSync(".calls", "maglev build\\\\n")');
     fs.appendFileSync('.calls', 'build\\n');`,
  );
  tool('dpkg-query', 'if [ $1 = -L ]; then cat .files/$2 2>/dev/null; else cat .packages; fi');
  tool('systemctl', 'echo systemctl $* >>.calls');
  tool('sudo', sudo);
  tool(
    'npm',
    'echo npm $1 >>.calls; mkdir -p node_modules; cp package-lock.json node_modules/.package-lock.json',
  );
  tool(
    'apt-get',
    `[ $1 = install ] || exit 100
     shift 5; echo "$DEBIAN_FRONTEND $SYSTEMD_OFFLINE $*" >>.calls
     for name; do echo installed,$name, >>.packages; done`,
  );
  const setUp = ([command, ...prefix], ...args) => {
    write('.calls', '');
    const env = { PATH: `${join(root, '.bin')}:${process.env.PATH}` };
    const script = join(root, 'dev/scripts/setup.mjs');
    const result = spawnSync(command, [...prefix, process.execPath, script, ...args], {
      env,
      encoding: 'utf8',
    });
    return { ...result, calls: readFileSync(join(root, '.calls'), 'utf8').split('\n').slice(0, -1) };
  };
  return { root, write, tool, setUp };
}

test('the first run does every step, and later runs only what has changed', () => {
  const { root, write, setUp } = machine();
  const everything = ['noninteractive 1 removed', 'npm ci', 'build', 'maglev build'];
  expect(setUp(AS_ROOT)).toMatchObject({ status: 0, stdout: '', calls: everything });
  expect(setUp(AS_ROOT).calls).toEqual(['maglev build']);
  expect(setUp(AS_ROOT, '--test').calls).toEqual(['noninteractive 1 for-tests', 'maglev build']);
  write('core/a.ts', 'changed');
  expect(setUp(AS_USER).calls).toEqual(['build', 'maglev build']);
  rmSync(join(root, 'core/a.ts'));
  expect(setUp(AS_USER).calls).toEqual(['build', 'maglev build']);
  write('package-lock.json', lockOf('1.0.1'));
  expect(setUp(AS_USER).calls).toEqual(['npm ci', 'build', 'maglev build']);
});

test('the services of new packages are disabled, even if the install fails, and no others are', () => {
  const { write, tool, setUp } = machine();
  write('.files/old', '/lib/systemd/system/old.service\n');
  write('.files/systemd', '/lib/systemd/system/remote-fs.service\n');
  write('.files/removed', '/usr/lib/systemd/system/a.socket\n/lib/systemd/system/a@.service\n/usr/bin/a\n');
  write('.files/dependency', '/etc/init.d\n/etc/init.d/b\n/lib/systemd/system/c.service\n');
  tool(
    'apt-get',
    `[ $1 = update ] || printf 'installed,%s,\\n' removed dependency systemd >>.packages; exit 100`,
  );
  const calls = ['a.socket', 'b', 'c.service'].map((unit) => `systemctl disable --quiet ${unit}`);
  expect(setUp(AS_ROOT)).toMatchObject({ status: 1, calls });
});

test('a user who may not install packages gets the one command that does', () => {
  const { status, stderr, calls } = machine().setUp(AS_USER, '--test');
  expect([status, calls]).toEqual([1, []]);
  expect(stderr).toMatch(/^ {2}sudo sh dev\/scripts\/install-packages.sh removed for-tests$/m);
});

test('a user whose sudo needs no password installs through it', () => {
  const { calls } = machine({ sudo: 'shift; exec "$@"' }).setUp(AS_USER);
  expect(calls[0]).toBe('noninteractive 1 removed');
});

test('a linked node_modules is left alone', () => {
  const { root, setUp } = machine();
  symlinkSync(scratch, join(root, 'node_modules'));
  expect(setUp(AS_ROOT).calls).toEqual(['noninteractive 1 removed', 'build', 'maglev build']);
});

test('a failed step ends the set-up, and is named', () => {
  const { tool, setUp } = machine();
  tool('npm', 'exit 1');
  const stderr = expect.stringContaining('failed at "Installing npm packages"');
  expect(setUp(AS_ROOT)).toMatchObject({ status: 1, stderr, calls: ['noninteractive 1 removed'] });
});

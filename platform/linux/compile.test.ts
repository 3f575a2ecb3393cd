import { execFileSync } from 'node:child_process';
import { chmodSync, mkdirSync, mkdtempSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, relative } from 'node:path';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { packageRoot } from '../package-root.ts';
import { compileNative, loadAddon } from './compile.ts';

let folder: string;

const write = (name, text) => writeFileSync(join(folder, name), text, { mode: 0o755 });
const compile = (more = {}) =>
  compileNative({
    name: 'answer',
    folder: relative(packageRoot, folder),
    sources: ['main.c'],
    kind: 'program',
    ...more,
  });
const output = () => execFileSync(compile(), { encoding: 'utf8' });

beforeEach(() => {
  folder = mkdtempSync(join(tmpdir(), 'maglev-compile-'));
  vi.stubEnv('MAGLEV_CACHE', join(folder, 'cache'));
  write('answer.h', '#ifndef ANSWER\n#define ANSWER 1\n#endif\n');
  write('main.c', '#include <stdio.h>\n#include "answer.h"\nint main(void) { printf("%d", ANSWER); }\n');
});

afterEach(() => {
  vi.unstubAllEnvs();
  rmSync(folder, { recursive: true });
});

test('compiles once, and again when a header or a flag changes', () => {
  expect(output()).toBe('1');
  expect(statSync(compile()).ino).toBe(statSync(compile()).ino);
  vi.stubEnv('CFLAGS', ' -DANSWER=2 ');
  expect(output()).toBe('2');
  write('answer.h', '#undef ANSWER\n#define ANSWER 3\n');
  expect(output()).toBe('3');
});

test("shows the compiler's errors, and keeps nothing", () => {
  vi.stubEnv('CI', '1');
  write('main.c', 'int main(void) { int idle; }\n');
  expect(compile).toThrow(/idle/);
  expect(readdirSync(join(folder, 'cache'))).toEqual([]);
});

test('links against DPDK', () => {
  write('main.c', '#include <rte_version.h>\nint main(void) { puts(rte_version()); }\n');
  expect(execFileSync(compile({ pkgConfig: 'libdpdk' }), { encoding: 'utf8' })).toMatch(/^DPDK \d/);
});

test.each([
  [{ CC: 'no-such-cc' }, /^A C compiler .*install gcc.*$/],
  [{ PKG_CONFIG: 'no-such-pkg-config' }, /^pkg-config .*install pkg-config.*$/],
  [{ PKG_CONFIG_LIBDIR: '/nowhere', PKG_CONFIG_PATH: '' }, /^DPDK 22.11 or later .*install libdpdk-dev.*$/],
])('says in one line what to install with %j', (environment, message) => {
  for (const [name, value] of Object.entries(environment)) vi.stubEnv(name, value);
  expect(() => compile({ pkgConfig: 'libdpdk' })).toThrow(message);
});

test('refuses an old DPDK', () => {
  write('libdpdk.pc', 'Name: DPDK\nDescription: old\nVersion: 22.07.0\n');
  vi.stubEnv('PKG_CONFIG_PATH', folder);
  expect(() => compile({ pkgConfig: 'libdpdk' })).toThrow(/22.07.0 is too old/);
});

test('refuses a chosen cache that others can write to', () => {
  chmodSync(dirname(compile()), 0o1777);
  expect(compile).toThrow(/other users can write to .*MAGLEV_CACHE/);
});

test('uses the home folder, unless it is unusable or open to others', () => {
  for (const name of ['home', 'tmp']) mkdirSync(join(folder, name), { mode: 0o700 });
  const environment = {
    MAGLEV_CACHE: '',
    XDG_CACHE_HOME: '',
    HOME: join(folder, 'home'),
    TMPDIR: join(folder, 'tmp'),
  };
  for (const [name, value] of Object.entries(environment)) vi.stubEnv(name, value);
  expect(compile()).toContain('/home/.cache/maglev-lb/answer-');
  chmodSync(join(folder, 'home'), 0o777);
  const fallback = compile();
  expect(fallback).toContain(join(folder, 'tmp'));
  vi.stubEnv('HOME', '/dev/null');
  expect(compile()).toBe(fallback);
});

test('says what to do about a damaged addon', () => {
  write('damaged.node', 'not a library');
  expect(() => loadAddon(join(folder, 'damaged.node'))).toThrow(/Delete it/);
});

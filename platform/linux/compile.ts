import { spawnSync } from 'node:child_process';
import { createHash, randomUUID } from 'node:crypto';
import { chmodSync, existsSync, readdirSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { messageOf, UserError } from '../errors.ts';
import { packageRoot } from '../package-root.ts';
import { cachePath } from './cache.ts';

export interface NativeSpec {
  readonly name: string;
  /** Relative to the package's root. */
  readonly folder: string;
  /**
   * Relative to the folder. They are compiled as one unit, so their static names must differ: most of a
   * build is the reading of DPDK's headers, which then happens once.
   */
  readonly sources: readonly string[];
  readonly kind: 'addon' | 'program';
  readonly pkgConfig?: 'libdpdk';
}

interface Library {
  readonly version: string;
  readonly flags: readonly string[];
}

const OLDEST_DPDK = '22.11';
const sharedHeaders = join(packageRoot, 'platform/linux');

function words(text: string | undefined): string[] {
  return text?.match(/\S+/g) ?? [];
}

function missing(what: string, debianPackage: string): UserError {
  return new UserError(`${what}. Install it (on Debian or Ubuntu: sudo apt-get install ${debianPackage}).`);
}

function askPkgConfig(...args: string[]): string {
  const result = spawnSync(process.env.PKG_CONFIG || 'pkg-config', [...args, 'libdpdk'], {
    encoding: 'utf8',
  });
  if (result.error) throw missing('pkg-config is needed to find DPDK', 'pkg-config libdpdk-dev');
  if (result.status !== 0) {
    throw missing(`DPDK ${OLDEST_DPDK} or later is needed, and pkg-config cannot find it`, 'libdpdk-dev');
  }
  return result.stdout.trim();
}

function findDpdk(): Library {
  const version = askPkgConfig('--modversion');
  if (version.localeCompare(OLDEST_DPDK, 'en', { numeric: true }) < 0) {
    throw missing(`DPDK ${version} is too old: ${OLDEST_DPDK} or later is needed`, 'libdpdk-dev');
  }
  // As system headers, DPDK's own warnings do not count as ours.
  const flags = words(askPkgConfig('--cflags', '--libs')).map((flag) => flag.replace(/^-I/, '-isystem'));
  return { version, flags };
}

function nodeHeaders(): string {
  return join(dirname(createRequire(import.meta.url).resolve('node-api-headers/package.json')), 'include');
}

function filesIn(folder: string, pattern: RegExp): string[] {
  return readdirSync(folder)
    .filter((file) => pattern.test(file))
    .sort()
    .map((file) => join(folder, file));
}

function fingerprint(folder: string, settings: readonly string[]): string {
  const hash = createHash('sha256').update(JSON.stringify([process.arch, ...settings]));
  for (const file of [...filesIn(folder, /\.[ch]$/), ...filesIn(sharedHeaders, /\.h$/)]) {
    hash.update(readFileSync(file)).update('\0');
  }
  return hash.digest('hex').slice(0, 16);
}

function runCompiler(
  [compiler, ...args]: readonly string[],
  input: string,
  folder: string,
  output: string,
): void {
  // Other builds may be running, so the file appears whole or not at all.
  const partial = `${output}.${randomUUID()}.part`;
  try {
    const result = spawnSync(compiler, [...args, '-o', partial], { cwd: folder, input, encoding: 'utf8' });
    // A compiler that fails early may not read its input, which is an error too.
    if (result.error && !result.pid)
      throw missing(`A C compiler is needed, and "${compiler}" cannot be run`, 'gcc libc6-dev');
    if (result.status !== 0) throw new UserError(`Compiling ${folder} failed:\n${result.stderr.trimEnd()}`);
    process.stderr.write(result.stderr);
    chmodSync(partial, 0o755);
    renameSync(partial, output);
  } finally {
    rmSync(partial, { force: true });
  }
}

/** Compiles C sources, unless the cache already holds the result. Returns the binary's path. */
export function compileNative(spec: NativeSpec): string {
  const folder = join(packageRoot, spec.folder);
  const isAddon = spec.kind === 'addon';
  const library: Library = spec.pkgConfig ? findDpdk() : { version: '', flags: [] };
  const command = [
    ...words(process.env.CC?.trim() || 'cc'),
    ...words('-O3 -Wall -Wextra -D_GNU_SOURCE -pthread'),
    // nodelete: Node unloads an addon when the worker that loaded it ends, though its code may still be due to run.
    ...(isAddon ? words('-shared -fPIC -fvisibility=hidden -Wl,-z,nodelete') : []),
    ...(process.env.CI ? ['-Werror'] : []),
    ...words('-x c - -x none'),
    ...library.flags,
    ...words(process.env.CFLAGS),
  ];
  const unit = spec.sources.map((source) => `#include "${source}"\n`).join('');
  const hash = fingerprint(folder, [library.version, unit, ...command]);
  const output = cachePath(`${spec.name}-${hash}${isAddon ? '.node' : ''}`);
  if (!existsSync(output))
    runCompiler([...command, '-I', sharedHeaders, '-I', nodeHeaders()], unit, folder, output);
  return output;
}

/** Loads a compiled addon into the calling thread. */
export function loadAddon<T>(path: string): T {
  try {
    return createRequire(import.meta.url)(path) as T;
  } catch (error) {
    throw new UserError(
      `Cannot load ${path} (${messageOf(error)}). Delete it to have it compiled again, or, if its file system forbids running code, set MAGLEV_CACHE to another folder.`,
    );
  }
}

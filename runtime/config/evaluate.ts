// Runs a bundled config. Packet threads import this, so it must not pull in the bundler.
import { createRequire } from 'node:module';
import { setImmediate, setTimeout } from 'node:timers/promises';
import { compileFunction } from 'node:vm';
import { type Author, runAs } from '../../core/user-code.ts';

/** The package's entry points, such as `maglev-lb/plugins`, each with its module namespace. */
export type HostModules = Readonly<Record<string, object>>;

/** The name under which a bundle finds `modules`, and leaves `config`. */
export const hostName = '__maglevHost';

/** The file name of a bundle's frames in a stack trace. */
export function bundleName(path: string): string {
  return `${path}.bundle`;
}

/** Gives the config's default export. `import()` would keep every version of it in memory for good. */
export async function evaluateBundle(bundle: string, path: string, modules: HostModules): Promise<unknown> {
  const host: { modules: HostModules; config?: { default?: unknown } } = { modules };
  const body = `'use strict'; return (async () => {\n${bundle}\n})();`;
  const run = compileFunction(body, [hostName, 'require'], { filename: bundleName(path), lineOffset: -1 });
  await run(host, createRequire(path));
  return host.config?.default;
}

/** How long a config's own file operations may go on after it, and still count towards its verdict. */
const LOOSE_ENDS_MILLISECONDS = 500;

async function looseEnds(): Promise<void> {
  const deadline = performance.now() + LOOSE_ENDS_MILLISECONDS;
  const isBusy = (): boolean => process.getActiveResourcesInfo().some((type) => /^FSReq|CloseReq/.test(type));
  await setImmediate();
  while (isBusy() && performance.now() < deadline) await setTimeout(1);
}

/** `evaluateBundle`, which also fails with what the config leaves uncaught meanwhile, as for a missing `await`. */
export function evaluateConfig(bundle: string, path: string, modules: HostModules): Promise<unknown> {
  const author: Author = { name: 'the config' };
  return new Promise((resolve, reject) => {
    author.onFault = reject;
    runAs(author, () => evaluateBundle(bundle, path, modules))
      .then((config) => looseEnds().then(() => config))
      .then(resolve, reject);
  }).finally(() => {
    author.onFault = undefined;
  });
}

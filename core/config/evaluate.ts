// Runs a bundled config. Packet threads import this, so it must not pull in the bundler.
import { createRequire } from 'node:module';
import { compileFunction } from 'node:vm';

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

// Loads a config script, and says where it failed.
import { SourceMap, type SourceMapping } from 'node:module';
import { resolve } from 'node:path';
import { limits } from '../../core/config/limits.ts';
import { messageOf, UserError } from '../../platform/errors.ts';
import { type Bundle, bundleScript, type Script, shownPath } from './bundle.ts';
import { bundleName, evaluateBundle, evaluateConfig, type HostModules } from './evaluate.ts';
import { type ConfigError, fileError } from './problems.ts';

/** Where a place in a bundle came from, unless it is in the bundler's own glue. */
function originOf(map: SourceMap, line: number, column: number): { path: string; line: number } | undefined {
  const entry: Partial<SourceMapping> = map.findEntry(line - 1, column - 1);
  const { originalSource: source, originalLine = 0 } = entry;
  if (source === undefined || /^(<stdin>|(host|host-require|builtin):)/.test(source)) return undefined;
  return { path: resolve('/', decodeURIComponent(source)), line: originalLine + 1 };
}

/** Blames the innermost frame that is in the user's own files, or else in a package. */
function locate(error: unknown, script: Script, bundle: Bundle): ConfigError {
  const map = new SourceMap(JSON.parse(bundle.sourceMap));
  const stack = error instanceof Error ? (error.stack ?? '') : '';
  const frames = stack.split(`${bundleName(script.path)}:`).flatMap((rest) => {
    const [, line, column] = /^(\d+):(\d+)/.exec(rest) ?? [];
    if (line === undefined) return [];
    return originOf(map, Number(line), Number(column)) ?? [];
  });
  const frame = frames.find(({ path }) => !path.includes('/node_modules/')) ?? frames.at(0);
  const message = messageOf(error).replace(/\nRequire stack:.*/s, '');
  return fileError(frame ? shownPath(script, frame.path) : script.file, message, frame?.line);
}

/** `example` is what its default export should be, for the error if it has none. */
export async function loadScript(
  script: Script,
  modules: HostModules,
  example = 'defineConfig({ … })',
): Promise<{ data: unknown; bundle: string }> {
  const bundle = await bundleScript(script, modules);
  let timer: NodeJS.Timeout | undefined;
  const overdue = new Promise<never>((_, reject) => {
    const message = `did not finish within ${limits.scriptSeconds} s. Look for an await that never ends`;
    timer = setTimeout(() => reject(new Error(message)), 1000 * limits.scriptSeconds);
  });
  const data = await Promise.race([evaluateConfig(bundle.code, script.path, modules), overdue])
    .catch((error: unknown) => {
      throw locate(error, script, bundle);
    })
    .finally(() => clearTimeout(timer));
  if (data === undefined) {
    throw fileError(script.file, `has no default export. Write export default ${example}`);
  }
  return { data, bundle: bundle.code };
}

/** Runs scripts for their effects. From then on, the process's stack traces show the lines of their sources. */
export async function runScripts(scripts: readonly Script[], modules: HostModules): Promise<void> {
  const bundles = await Promise.all(scripts.map((script) => bundleScript(script, modules)));
  const maps = new Map(
    scripts.map(({ path }, i) => [bundleName(path), new SourceMap(JSON.parse(bundles[i].sourceMap))]),
  );
  const placeOf = (site: NodeJS.CallSite): string => {
    const map = maps.get(site.getFileName() ?? '');
    const origin = map && originOf(map, site.getLineNumber() ?? 1, site.getColumnNumber() ?? 1);
    return origin ? `${origin.path}:${origin.line}` : `${site}`;
  };
  Error.prepareStackTrace = (error, sites) => [error, ...sites.map(placeOf)].join('\n    at ');
  for (const [i, { file, path }] of scripts.entries()) {
    await evaluateBundle(bundles[i].code, path, modules).catch((error: unknown) => {
      throw new UserError(`${file}: ${error instanceof Error ? error.stack : error}`);
    });
  }
}

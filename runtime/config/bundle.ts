// Bundles a config script, with all that it imports, into the body of one async function.
import { isBuiltin } from 'node:module';
import { dirname, extname, isAbsolute, relative, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { type BuildFailure, build, type Loader, type Message, type Plugin, stop } from 'esbuild';
import { messageOf } from '../../platform/errors.ts';
import { show, suggestion } from '../../platform/wording.ts';
import { type HostModules, hostName } from './evaluate.ts';
import { readBytes, readText } from './file.ts';
import { ConfigError } from './problems.ts';
import { isObject } from './read.ts';

export interface Script {
  readonly file: string;
  readonly path: string;
  readonly text: string;
}

export interface Bundle {
  readonly code: string;
  /** JSON. Its sources are relative to the root folder. */
  readonly sourceMap: string;
}

const metaName = '__maglevMeta';

/** How messages show the config, or a file that it imports. */
export function shownPath(script: Script, path: string): string {
  if (path === script.path) return script.file;
  return isAbsolute(script.file) ? path : relative('.', path);
}

/** The members of a numeric enum, which also maps each number back to a name. */
function enumMembers(value: unknown): [string, number][] {
  if (!isObject(value)) return [];
  const members = Object.entries(value).filter(([key]) => Number.isNaN(Number(key)));
  const isEnum = members.every(([, number]) => typeof number === 'number' && number in value);
  return isEnum ? (members as [string, number][]) : [];
}

/** Inlines each number and enum, and binds the rest to plain variables, so that a tap pays nothing for them. */
function hostModule(name: string, namespace: object): string {
  const numbers: string[] = [];
  const others: string[] = [];
  const names = Object.entries(namespace).map(([key, value], i) => {
    const members = enumMembers(value).map(([member, number]) => `${show(member)} = ${number}`);
    const lookUp = `/* @__PURE__ */ (() => ${hostName}.modules[${show(name)}][${show(key)}])()`;
    if (typeof value === 'number') numbers.push(`const export${i} = ${value};`);
    else others.push(members.length > 0 ? `enum export${i} { ${members} }` : `const export${i} = ${lookUp};`);
    return `export${i} as ${show(key)}`;
  });
  // esbuild inlines only the constants that come before any other statement.
  return [...numbers, ...others, `export { ${names} };`].join('\n');
}

/** Leaves no import in the bundle: our entry points and Node's modules come from the function's arguments. */
function hostImports(modules: HostModules): Plugin {
  return {
    name: 'host',
    setup(bundler) {
      bundler.onResolve({ filter: /^[^./]/ }, ({ path, kind }) => {
        const required = kind === 'require-call';
        if (Object.hasOwn(modules, path)) return { path, namespace: required ? 'host-require' : 'host' };
        if (isBuiltin(path)) return required ? { path, external: true } : { path, namespace: 'builtin' };
        if (!path.startsWith('maglev-lb/')) return undefined;
        return {
          errors: [{ text: `no entry point ${show(path)}. ${suggestion(path, Object.keys(modules))}` }],
        };
      });
      const provide = (namespace: string, source: (name: string) => string): void =>
        bundler.onLoad({ filter: /./, namespace }, ({ path }) => ({ contents: source(path), loader: 'ts' }));
      provide('host', (name) => hostModule(name, modules[name]));
      provide('host-require', (name) => `module.exports = ${hostName}.modules[${show(name)}];`);
      provide('builtin', (name) => `module.exports = require(${show(name)});`);
    },
  };
}

/** Decodes each file, and gives it its own `import.meta`, `__dirname` and `__filename`. */
function sourceFiles(script: Script): Plugin {
  return {
    name: 'files',
    setup(bundler) {
      bundler.onLoad({ filter: /\.([cm]?[jt]s|json)$/i, namespace: 'file' }, async ({ path }) => {
        const text = path === script.path ? script.text : await readText(path, shownPath(script, path));
        const loader = extname(path)
          .toLowerCase()
          .replace(/^\.[cm]?/, '') as Loader;
        if (loader === 'json' || !/import\.meta|__dirname|__filename/.test(text))
          return { contents: text, loader };
        const meta = JSON.stringify({ url: pathToFileURL(path), filename: path, dirname: dirname(path) });
        // On the first line, so that line numbers hold.
        return { contents: `var ${metaName} = ${meta}; ${text.replace(/^#!/, '//')}`, loader };
      });
      // The other kinds of file that esbuild can import must be whole too.
      bundler.onLoad({ filter: /\.(txt|[jt]sx)$/, namespace: 'file' }, async ({ path }) => ({
        contents: await readBytes(path, shownPath(script, path)),
        loader: 'default',
      }));
    },
  };
}

function toError(script: Script, messages: readonly Message[]): ConfigError {
  const problems = messages.map(({ text, location, notes, detail }) => {
    if (detail instanceof ConfigError) return { path: [], message: detail.message };
    const known = location && location.file !== '<stdin>';
    const place = known ? `${shownPath(script, resolve('/', location.file))}:${location.line}` : script.file;
    const hint = notes.find((note) => note.text.startsWith('Did you mean'))?.text.replace(/ instead\?$/, '?');
    const advice = text.startsWith('Could not resolve') ? 'Check the path, or install the package' : hint;
    return { path: [], message: `${place}: ${text.replace('"host:', '"')}${advice ? `. ${advice}` : ''}` };
  });
  // Each problem names its own file.
  return new ConfigError('', problems);
}

async function bundleOnce(script: Script, modules: HostModules): Promise<Bundle> {
  const entry = `import * as config from ${JSON.stringify(script.path)}; ${hostName}.config = config;`;
  const { outputFiles, warnings } = await build({
    stdin: { contents: entry, resolveDir: '/' },
    absWorkingDir: '/',
    outfile: '/config.js',
    write: false,
    bundle: true,
    // The only format with top-level await. The plugins see to it that no import or export is left.
    format: 'esm',
    platform: 'node',
    target: 'node20',
    supported: { 'dynamic-import': false },
    // Puts named constants into the code as literals.
    minifySyntax: true,
    sourcemap: 'external',
    sourcesContent: false,
    // A config means the same whatever tsconfig.json lies above it.
    tsconfigRaw: {},
    define: {
      'import.meta': metaName,
      __dirname: `${metaName}.dirname`,
      __filename: `${metaName}.filename`,
    },
    logLevel: 'silent',
    plugins: [hostImports(modules), sourceFiles(script)],
  });
  const duplicates = warnings.filter(({ id }) => id === 'duplicate-object-key');
  if (duplicates.length > 0) throw toError(script, duplicates);
  const [sourceMap, code] = outputFiles.map((output) => output.text);
  return { code, sourceMap };
}

export async function bundleScript(script: Script, modules: HostModules): Promise<Bundle> {
  for (let isRetry = false; ; isRetry = true) {
    try {
      return await bundleOnce(script, modules);
    } catch (error) {
      if (error instanceof ConfigError) throw error;
      const { errors } = error as Partial<BuildFailure>;
      if (errors) throw toError(script, errors);
      if (isRetry)
        throw new ConfigError(script.file, [{ path: [], message: `esbuild: ${messageOf(error)}` }]);
      // esbuild is a child process, which dies of a SIGHUP sent to the whole group. Start another.
      await stop();
    }
  }
}

/** The file that a script in `folder` would get for an import, if there is one. */
export async function findImport(name: string, folder: string): Promise<string | undefined> {
  let found: string | undefined;
  const finder: Plugin = {
    name: 'find',
    setup(bundler) {
      bundler.onStart(async () => {
        const { path } = await bundler.resolve(name, { kind: 'import-statement', resolveDir: folder });
        if (isAbsolute(path)) found = path;
      });
    },
  };
  await build({
    write: false,
    bundle: true,
    platform: 'node',
    tsconfigRaw: {},
    logLevel: 'silent',
    plugins: [finder],
  });
  return found;
}

// Finds a config file and reads it into data, without validating it.
import { lstatSync } from 'node:fs';
import { realpath } from 'node:fs/promises';
import { extname, resolve } from 'node:path';
import type { Options, PublicExplorer } from 'cosmiconfig';
import * as explorerModule from 'cosmiconfig/dist/Explorer.js';
import { UserError } from '../../platform/errors.ts';
import type { HostModules } from './evaluate.ts';
import { decodeText, readBytes } from './file.ts';
import { fileError } from './problems.ts';
import { type ConfigFormat, checkNotEmpty, parseConfigText } from './text.ts';

export type { HostModules } from './evaluate.ts';

export interface ConfigSource {
  /** The file's name as messages show it. */
  readonly file: string;
  /** Absolute. */
  readonly path: string;
  readonly data: unknown;
  /** For a script: what `evaluateBundle` takes. */
  readonly bundle: string | undefined;
}

type Parse = typeof parseConfigText;

// The `cosmiconfig()` factory runs any .config/config.js in the working directory, and no option stops it.
// The class behind it does not, but comes without types.
const { Explorer } = explorerModule as unknown as {
  Explorer: new (options: Partial<Options>) => PublicExplorer;
};

/** In the order of the search. */
const formats = new Map<string, ConfigFormat | 'script'>([
  ...['.ts', '.mts', '.cts', '.js', '.mjs', '.cjs'].map((extension) => [extension, 'script'] as const),
  ['.json', 'json'],
  ['.yaml', 'yaml'],
  ['.yml', 'yaml'],
]);
const extensions = [...formats.keys()];

const places = extensions.map((extension) => `maglev.config${extension}`);

/** cosmiconfig's own search would pass over an empty or unreadable file, and run the next one. */
export function findConfigFile(): string | undefined {
  return places.find((place) => lstatSync(place, { throwIfNoEntry: false }));
}

function search(): string {
  const found = findConfigFile();
  if (found !== undefined) return found;
  const others = extensions.slice(1).join(', ');
  throw new UserError(
    `No ${places[0]} (or ${others}) in ${process.cwd()}. Give a config's path, or write one with "maglev init"`,
  );
}

async function read(
  file: string,
  path: string,
  bytes: Buffer,
  modules: HostModules,
  parse: Parse,
): Promise<ConfigSource> {
  const format = formats.get(extname(path).toLowerCase());
  if (format === undefined) {
    throw fileError(file, `cannot tell the format. End the name with one of ${extensions.join(', ')}`);
  }
  if (format !== 'script') {
    return { file, path, data: await parse(bytes, format, file), bundle: undefined };
  }
  const text = decodeText(bytes, file);
  checkNotEmpty(text, file);
  const { loadScript } = await import('./script.ts');
  return { file, path, ...(await loadScript({ file, path: await realpath(path), text }, modules)) };
}

/** Reads the config at `given`, or else `maglev.config.*` in the working directory. Nothing is cached. */
export async function readConfigSource(
  given: string | undefined,
  modules: HostModules,
  parse: Parse = parseConfigText,
): Promise<ConfigSource> {
  const file = given ?? search();
  const path = resolve(file);
  const bytes = await readBytes(path, file);
  const explorer = new Explorer({
    searchPlaces: [],
    cache: false,
    // The text that cosmiconfig offers was decoded as UTF-8, so the loader takes our bytes. It wraps the
    // data, which keeps cosmiconfig from following a `$import` key to another file.
    loaders: { default: async () => ({ source: await read(file, path, bytes, modules, parse) }) },
    // A file named package.json is read whole, like any other.
    packageProp: [],
    transform: (result) => result,
  });
  const source: ConfigSource | undefined = (await explorer.load(path))?.config?.source;
  if (!source) throw fileError(file, 'is empty. A config needs pools and vips');
  return source;
}

// Makes the report of the public API: each entry point's exports, and every declaration that they reach.
// It holds no comments or paths, so rewording one or moving code does not change it. Each built-in plugin has
// a part of its own, so deleting a plugin changes no other part.
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, relative } from 'node:path';
import { emitTypes } from './types.mjs';

export const REPORT = new URL('../../api-report.txt', import.meta.url);

const CATALOGUE = 'maglev-lb/plugins';
const ENTRIES = {
  'maglev-lb': 'index.d.ts',
  'maglev-lb/linux': 'platform/linux/index.d.ts',
  [CATALOGUE]: 'plugins/catalogue.d.ts',
  'maglev-lb/testing': 'plugins/kit.d.ts',
};

const EVERY_EXPORT = '*';
const DECLARATION =
  /^(?:export )?(?:declare )?((?:abstract )?(?:const|class|enum|function|interface|type) (\w+).*)/s;
const LIST = /^(import|export) (?:type )?\{(.*)\}(?: from ['"](.+)['"])?;$/s;
/** `import("file").Name`, a string, or a name that is not a member's or a parameter's. */
const MENTION = /import\(['"](.+?)['"]\)\.(\w+)|'[^']*'|"[^"]*"|(?<!\.)\b([A-Za-z_]\w*)\b(?!\??[:(])/g;

/** tsc starts each statement, and nothing else but a closing bracket, at the left margin. */
function statementsOf(file) {
  const text = readFileSync(file, 'utf8').replace(/^ *\/\*.*?\*\/\n|^\/\/\/.*?\n/gms, '');
  return text.trim().split(/\n(?=[a-z])/);
}

function fileOf(specifier, importer) {
  return specifier.startsWith('.')
    ? join(dirname(importer), specifier.replace(/\.[jt]s$/, '.d.ts'))
    : undefined;
}

function readModule(file) {
  const module = { declared: new Map(), linked: new Map(), exported: [], stars: [], merged: [], loads: [] };
  for (const statement of statementsOf(file)) {
    const [, text, name] = DECLARATION.exec(statement) ?? [];
    const [, keyword, list = '', from] = LIST.exec(statement) ?? [];
    const [, star] = /^export \* from ['"](.+)['"]/.exec(statement) ?? [];
    const [, loaded] = /^import ['"](.+)['"]/.exec(statement) ?? [];
    const [, namespace, whole] = /^import (?:type )?\* as (\w+) from ['"](.+)['"]/.exec(statement) ?? [];
    if (name) module.declared.set(name, [...(module.declared.get(name) ?? []), text]);
    else if (namespace) module.linked.set(namespace, { file: fileOf(whole, file), name: EVERY_EXPORT });
    else if (star) module.stars.push(fileOf(star, file));
    else if (loaded) module.loads.push(fileOf(loaded, file));
    else if (statement.startsWith('declare module '))
      module.merged.push(statement.replace(/ ['"].+?['"]/, ''));
    else if (!keyword) throw new Error(`${file}: the report cannot read this: ${statement}`);
    if (name && statement.startsWith('export ')) module.exported.push(name);
    for (const [, original, alias = original] of list.matchAll(/(?:type )?(\w+)(?: as (\w+))?/g)) {
      if (from || alias !== original)
        module.linked.set(alias, { file: from ? fileOf(from, file) : file, name: original });
      if (keyword === 'export') module.exported.push(alias);
    }
  }
  return module;
}

const modules = new Map();

function moduleAt(file) {
  return modules.get(file) ?? modules.set(file, readModule(file)).get(file);
}

function exportsOf(file) {
  return [...moduleAt(file).exported, ...moduleAt(file).stars.flatMap(exportsOf)];
}

/** The declarations that some files' exports reach, and that others merge into modules, each by a key. */
function reachedFrom(entries, merging) {
  const visited = new Set();
  const reached = new Map();

  function add(file, name, text) {
    reached.set(`${file} ${text}`, { file, name, text: text.replace(/import\(['"].+?['"]\)\./g, '') });
    for (const [, from, imported, local] of text.matchAll(MENTION)) {
      visit(from ? fileOf(from, file) : file, imported ?? local);
    }
  }

  function visit(file, name) {
    if (!file || !name || visited.has(`${file} ${name}`)) return;
    visited.add(`${file} ${name}`);
    const { declared, linked, stars } = moduleAt(file);
    if (name === EVERY_EXPORT) for (const each of exportsOf(file)) visit(file, each);
    else if (declared.has(name)) add(file, name, declared.get(name).join('\n'));
    else if (linked.has(name)) visit(linked.get(name).file, linked.get(name).name);
    else for (const star of stars) visit(star, name);
  }

  for (const file of entries) visit(file, EVERY_EXPORT);
  for (const file of merging) for (const text of moduleAt(file).merged) add(file, '~', text);
  return reached;
}

/** `entries` are pairs of an entry point's name and a file. */
function partOf(title, entries, reached) {
  const lists = entries.map(([entry, file]) => `## ${entry}\n\n${exportsOf(file).sort().join('\n')}`);
  const declarations = reached
    .map(({ name, text }) => `${name.toLowerCase()}\0${text}`)
    .sort()
    .map((keyed) => keyed.split('\0')[1]);
  return `${[title, ...lists, '## Declarations', ...declarations].join('\n\n')}\n\n`;
}

function reportOn(folder) {
  const pluginOf = (file) => /^plugins\/([^/]+)\//.exec(relative(folder, file))?.[1];
  const entries = Object.entries(ENTRIES)
    .filter(([entry]) => entry !== CATALOGUE)
    .map(([entry, path]) => [entry, join(folder, path)]);
  const files = entries.map(([, file]) => file);
  const mergingIn = (plugin) =>
    files.flatMap((file) => moduleAt(file).loads).filter((file) => pluginOf(file) === plugin);

  const general = reachedFrom(files, mergingIn(undefined));
  const { exported, stars } = moduleAt(join(folder, ENTRIES[CATALOGUE]));
  if (exported.length > 0) throw new Error(`The catalogue exports ${exported}, which is no plugin's`);
  const indexes = stars.toSorted();
  const byPlugin = new Map(
    indexes.map((index) => [pluginOf(index), reachedFrom([index], mergingIn(pluginOf(index)))]),
  );
  const parts = indexes.map((index) => {
    const plugin = pluginOf(index);
    const isElsewhere = (key, owner) =>
      general.has(key) || (owner !== plugin && byPlugin.get(owner)?.has(key));
    const own = [...byPlugin.get(plugin)].filter(([key, { file }]) => !isElsewhere(key, pluginOf(file)));
    return partOf(
      `# Plugin ${plugin}`,
      [[CATALOGUE, index]],
      own.map(([, declaration]) => declaration),
    );
  });
  const head = 'The public API. "npm run api" writes this file, and a test holds the code to it.';
  return [partOf(head, entries, [...general.values()]), ...parts].join('');
}

export function apiReport() {
  const folder = mkdtempSync(join(tmpdir(), 'maglev-api-'));
  try {
    emitTypes(folder);
    return reportOn(folder);
  } finally {
    rmSync(folder, { recursive: true });
  }
}

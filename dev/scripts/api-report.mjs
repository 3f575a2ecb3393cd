// Makes the report of the public API: each entry point's exports, and every declaration that they reach.
// It holds no comments or paths, so rewording one or moving code does not change it.
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { emitTypes } from './types.mjs';

export const REPORT = new URL('../../api-report.txt', import.meta.url);

const ENTRIES = {
  'maglev-lb': 'index.d.ts',
  'maglev-lb/linux': 'platform/linux/index.d.ts',
  'maglev-lb/plugins': 'plugins/catalogue.d.ts',
  'maglev-lb/testing': 'plugins/kit.d.ts',
};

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
    if (name) module.declared.set(name, [...(module.declared.get(name) ?? []), text]);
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

function reportOn(folder) {
  const modules = new Map();
  const moduleAt = (file) => modules.get(file) ?? modules.set(file, readModule(file)).get(file);
  const exportsOf = (file) => [...moduleAt(file).exported, ...moduleAt(file).stars.flatMap(exportsOf)];
  const visited = new Set();
  const reached = [];

  function add(file, name, text) {
    reached.push({ name, text: text.replace(/import\(['"].+?['"]\)\./g, '') });
    for (const [, from, imported, local] of text.matchAll(MENTION)) {
      visit(from ? fileOf(from, file) : file, imported ?? local);
    }
  }

  function visit(file, name) {
    if (!file || !name || visited.has(`${file} ${name}`)) return;
    visited.add(`${file} ${name}`);
    const { declared, linked, stars } = moduleAt(file);
    if (declared.has(name)) add(file, name, declared.get(name).join('\n'));
    else if (linked.has(name)) visit(linked.get(name).file, linked.get(name).name);
    else for (const star of stars) visit(star, name);
  }

  const sections = Object.entries(ENTRIES).map(([entry, path]) => {
    const file = join(folder, path);
    const names = exportsOf(file).sort();
    for (const name of names) visit(file, name);
    for (const loaded of moduleAt(file).loads)
      for (const text of moduleAt(loaded).merged) add(loaded, '~', text);
    return `## ${entry}\n\n${names.join('\n')}`;
  });
  const declarations = reached
    .map(({ name, text }) => `${name.toLowerCase()}\0${text}`)
    .sort()
    .map((keyed) => keyed.split('\0')[1]);
  const head = 'The public API. "npm run api" writes this file, and a test holds the code to it.';
  return `${[head, ...sections, '## Declarations', ...declarations].join('\n\n')}\n`;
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

import { isAlias, isMap, isScalar, type ParsedNode, parseDocument, type YAMLMap } from 'yaml';
import { lineAt } from './file.ts';
import { grouped, limits } from './limits.ts';
import { fileError } from './problems.ts';
import { isObject } from './read.ts';
import { show } from './wording.ts';

/**
 * Turns nodes into data. The library's own `toJS` and its search for duplicate keys take quadratic time,
 * and its guard against alias bombs also refuses a few hundred VIPs that share an anchor.
 */
class Converter {
  readonly #anchors = new Map<string, { value: unknown; size: number }>();
  readonly #fail: (message: string, offset: number) => never;
  #values = 0;

  constructor(fail: (message: string, offset: number) => never) {
    this.#fail = fail;
  }

  convert(node: ParsedNode | null, depth: number): unknown {
    if (node === null) return null;
    const [offset] = node.range;
    if (depth > limits.valueNesting) this.#fail(`nests past the limit of ${limits.valueNesting}`, offset);
    if (isAlias(node)) {
      const anchor = this.#anchors.get(node.source);
      if (!anchor) this.#fail(`no anchor named ${show(node.source)} is complete before this alias`, offset);
      this.#count(anchor.size, offset);
      return anchor.value;
    }
    const before = this.#values;
    this.#count(1, offset);
    let value: unknown;
    // 010 is 8 in YAML 1.1 and 10 in YAML 1.2. As text, it is refused wherever a number is wanted.
    if (isScalar(node)) value = /^[+-]?0\d+$/.test(node.source) ? node.source : node.value;
    else if (isMap(node)) value = this.#convertMap(node, depth + 1);
    else value = node.items.map((item) => this.convert(item as ParsedNode, depth + 1));
    if (node.anchor) this.#anchors.set(node.anchor, { value, size: this.#values - before });
    return value;
  }

  #convertMap(node: YAMLMap.Parsed, depth: number): object {
    const own = new Map<string, unknown>();
    const merged: unknown[] = [];
    for (const { key, value } of node.items) {
      const [offset] = key.range;
      const name = String(this.convert(key, depth));
      if (isScalar(key) && key.type === 'PLAIN' && name === '<<') {
        const sources = [this.convert(value, depth)].flat();
        if (!sources.every(isObject)) this.#fail('<< merges only objects, such as *defaults', offset);
        for (const source of sources) merged.push(source);
      } else if (own.has(name)) {
        this.#fail(`duplicate key ${show(name)}. Remove or rename one`, offset);
      } else {
        own.set(name, this.convert(value, depth));
      }
    }
    for (const source of merged) {
      for (const [name, value] of Object.entries(source as object)) if (!own.has(name)) own.set(name, value);
    }
    return Object.fromEntries(own);
  }

  #count(values: number, offset: number): void {
    this.#values += values;
    if (this.#values <= limits.values) return;
    this.#fail(`past the limit of ${grouped(limits.values)} values, with every alias written out`, offset);
  }
}

export function parseYaml(text: string, file: string): unknown {
  const fail = (message: string, offset: number): never => {
    throw fileError(file, message, lineAt(text, offset));
  };
  const document = parseDocument(text, {
    schema: 'core',
    resolveKnownTags: false,
    merge: false,
    stringKeys: true,
    uniqueKeys: false,
    prettyErrors: false,
  });
  const [problem] = [...document.errors, ...document.warnings];
  if (problem?.code === 'MULTIPLE_DOCS') fail('a second YAML document starts here. Keep one', problem.pos[0]);
  if (problem) fail(`not valid YAML: ${problem.message.slice(0, 200)}`, problem.pos[0]);
  return new Converter(fail).convert(document.contents, 1);
}

import { type LoadOptions, loadAll, YAMLException } from 'js-yaml';
import { limits, PAST } from '../../core/config/limits.ts';
import { show } from '../../platform/wording.ts';
import { lineAt } from './file.ts';
import { fileError } from './problems.ts';
import type { ParsedText } from './respelling.ts';
import { plain, Scalars } from './yaml-scalars.ts';

const tooMany = `${PAST.values}, with every alias written out`;
const charactersPerValue = 64;

/** Aliases share their anchor's value, so a small file can stand for a huge config, or an endless one. */
function checkExpansion(data: unknown, file: string): void {
  let values = 0;
  const visit = (value: unknown, depth: number): void => {
    values += 1 + (typeof value === 'string' ? Math.floor(value.length / charactersPerValue) : 0);
    if (values > limits.values) throw fileError(file, tooMany);
    if (typeof value !== 'object' || value === null || plain(value) !== value) return;
    if (depth > limits.valueNesting) {
      throw fileError(file, `${PAST.valueNesting}. Is an alias inside its anchor?`);
    }
    const items = Array.isArray(value) ? value : Object.values(value);
    if (items !== value) values += items.length;
    for (const item of items) visit(item, depth + 1);
  };
  visit(data, 1);
}

function describe({ reason, mark }: YAMLException, text: string): string {
  if (reason.includes('maxDepth')) return PAST.valueNesting;
  if (reason.includes('maxTotalMergeKeys')) return tooMany;
  if (reason !== 'duplicated mapping key') return `not valid YAML: ${reason.slice(0, 200)}`;
  const [key] = text.slice(mark.position, mark.position + limits.nameLength).split(/:(?:\s|$)/);
  const advice = /^[+-]?\.?\d[\w.+-]*\s*$/.test(key) ? ', or quote keys that look like numbers' : '';
  return `duplicate key ${show(key.trim().replace(/^["']|["']$/g, ''))}. Remove or rename one${advice}`;
}

export function parseYaml(text: string, file: string): ParsedText {
  const scalars = new Scalars();
  let values = 0;
  let previous: unknown;
  const widths = [0];
  const options: LoadOptions & { maxDepth: number; maxTotalMergeKeys: number } = {
    schema: scalars.schema,
    maxDepth: limits.valueNesting,
    maxTotalMergeKeys: limits.values / 2,
    // Stops a huge file early.
    listener(event, { result, line }) {
      if (event === 'open') {
        if (++widths[widths.length - 1] > limits.width) throw fileError(file, PAST.width, line + 1);
        widths.push(0);
        scalars.opened();
        return;
      }
      widths.pop();
      scalars.closed(result);
      // A node may close twice.
      if (result !== previous && ++values > limits.values) throw fileError(file, tooMany);
      previous = result;
    },
  };
  let documents: unknown[];
  try {
    documents = loadAll(text, null, options).filter((document) => plain(document) !== null);
  } catch (error) {
    if (!(error instanceof YAMLException)) throw error;
    const odd = text.search(/:\u00a0|^ *\u00a0/m);
    if (odd >= 0) throw fileError(file, 'has a no-break space. Type a plain space there', lineAt(text, odd));
    throw fileError(file, describe(error, text), error.mark && error.mark.line + 1);
  }
  if (documents.length > 1) throw fileError(file, `holds ${documents.length} YAML documents. Keep one`);
  checkExpansion(documents[0], file);
  return scalars.settle(documents[0]);
}

import { printParseErrorCode, visit } from 'jsonc-parser';
import { limits, PAST } from '../../core/config/limits.ts';
import { show } from '../../platform/wording.ts';
import { lineAt } from './file.ts';
import { fileError } from './problems.ts';
import { MOST_RESPELLINGS, type ParsedText, type Respelling } from './respelling.ts';

const advice: Readonly<Record<string, string>> = {
  InvalidCommentToken: 'JSON has no comments. Remove this one, or use YAML',
  InvalidSymbol: 'unexpected text. Put names and strings in straight double quotes',
  PropertyNameExpected: 'a key in double quotes is expected. Look for a comma too many',
  ValueExpected: 'a value is expected. Look for a comma too many',
};

/** `JSON.parse` alone would name no line, and would let the last of two equal keys win. */
export function parseJson(text: string, file: string): ParsedText {
  const fail = (message: string, offset: number): never => {
    throw fileError(file, message, lineAt(text, offset));
  };
  const open: { keys: Set<string> | undefined; width: number }[] = [];
  const respellings: Respelling[] = [];
  let values = 0;
  const count = (offset: number): void => {
    const parent = open.at(-1);
    if (++values > limits.values) fail(PAST.values, offset);
    if (parent && ++parent.width > limits.width) fail(PAST.width, offset);
  };
  const begin = (keys: Set<string> | undefined, offset: number): void => {
    count(offset);
    if (open.push({ keys, width: 0 }) > limits.valueNesting) fail(PAST.valueNesting, offset);
  };
  visit(
    text,
    {
      onObjectBegin: (offset) => begin(new Set(), offset),
      onArrayBegin: (offset) => begin(undefined, offset),
      onObjectEnd: () => open.pop(),
      onArrayEnd: () => open.pop(),
      onLiteralValue(value, offset, length, _line, _column, pathOf) {
        count(offset);
        if (typeof value !== 'number' || respellings.length === MOST_RESPELLINGS) return;
        const [written, read] = [text.slice(offset, offset + length), String(value)];
        if (written !== read) respellings.push({ path: pathOf(), isKey: false, written, read });
      },
      onObjectProperty(key, offset) {
        count(offset);
        const keys = open.at(-1)?.keys;
        if (keys?.has(key)) fail(`duplicate key ${show(key)}. Remove or rename one`, offset);
        keys?.add(key);
      },
      onError(code, offset, length) {
        const name = printParseErrorCode(code);
        if (offset + length >= text.trimEnd().length && open.length > 0 && !/[}\]]/.test(text[offset])) {
          fail('not valid JSON: it ends too soon. Is the file cut off?', offset);
        }
        if (/^-?0\d/.test(text.slice(offset - 1, offset + 1))) {
          fail('not valid JSON: a number has a leading zero. Remove it', offset);
        }
        fail(`not valid JSON: ${advice[name] ?? name.replace(/\B[A-Z]/g, ' $&').toLowerCase()}`, offset);
      },
    },
    { disallowComments: true },
  );
  return { data: JSON.parse(text), respellings };
}

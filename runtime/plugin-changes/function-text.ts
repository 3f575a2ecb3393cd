// Reads the text of a function as esbuild prints it. esbuild adds a number to a variable's name when any other
// code in the bundle takes that name, and it keeps some comments. Neither is a change to the function.

/** The properties that are read of a value, each with what is read of it in turn. */
export interface Uses {
  /** The value is also used in some other way, so all of it counts. */
  isWhole: boolean;
  readonly properties: Map<string, Uses>;
}

export interface FunctionText {
  /** The same for two texts that differ only in layout, comments and the numbers that end variables' names. */
  readonly canonical: string;
  /** The names that may be variables, in the order that they first occur. */
  readonly variables: ReadonlyMap<string, Uses>;
}

const NAME = /^[\p{ID_Start}$_\\]/u;
const TOKEN =
  /\s+|\/\/[^\n]*|\/\*.*?\*\/|"[^"\\]*(?:\\.[^"\\]*)*"|'[^'\\]*(?:\\.[^'\\]*)*'|\.?\d[\w.]*|#?[\p{ID_Continue}$\\]+|\.\.\.|\?\.(?!\d)|\+\+|--|./suy;
const REGULAR_EXPRESSION = /\/(?:[^/\\[\n]|\\.|\[(?:[^\]\\\n]|\\.)*\])+\/\w*/y;
/** From a backtick or the end of a substitution, to the next of either. */
const TEMPLATE_PIECE = /[`}][^`\\$]*(?:(?:\\.|\$(?!\{))[^`\\$]*)*(?:`|\$\{)/sy;
/** esbuild puts a space after a division sign. A regular expression that begins with one comes after these. */
const DIVISION = /\/=? /y;
const BEFORE_OPERAND = /^(?:[(,=:[!&|?;{>]|return)$|\$\{$/;
const MODIFIERS = new Set(['static', 'async', 'get', 'set', '*']);

function tokensOf(text: string): string[] {
  const tokens: string[] = [];
  /** For each open brace, whether it began a substitution in a template. */
  const braces: boolean[] = [];
  const match = (pattern: RegExp, at: number): string | undefined => {
    pattern.lastIndex = at;
    return pattern.exec(text)?.[0];
  };
  for (let at = 0; at < text.length; ) {
    let token = match(TOKEN, at) as string;
    if (token === '{') braces.push(false);
    else if (token === '`' || (token === '}' && braces.pop())) {
      token = match(TEMPLATE_PIECE, at) ?? token;
      if (token.endsWith('${')) braces.push(true);
    } else if (token === '/' && (!match(DIVISION, at) || BEFORE_OPERAND.test(tokens[tokens.length - 1]))) {
      token = match(REGULAR_EXPRESSION, at) ?? token;
    }
    at += token.length;
    if (!/^(?:\s|\/[/*])/.test(token)) tokens.push(token);
  }
  return tokens;
}

interface Bracket {
  kind: 'object' | 'class' | 'other';
  /** The places of the tokens that begin a member, if the bracket turns out to have members. */
  readonly members: number[];
  /** A class's heading has begun, so the next brace is its body. */
  awaitsClass: boolean;
}

/**
 * The places of the names of members in objects, patterns and classes, each with whether it is a variable too,
 * as in `{ limit }`. esbuild ends every simple statement with a semicolon, which tells a block from an object.
 */
function findKeys(tokens: readonly string[]): Map<number, boolean> {
  const keys = new Map<number, boolean>();
  const open: Bracket[] = [{ kind: 'other', members: [], awaitsClass: false }];
  const close = ({ kind, members }: Bracket): void => {
    for (let at of kind === 'other' ? [] : members) {
      while (MODIFIERS.has(tokens[at]) && (NAME.test(tokens[at + 1]) || tokens[at + 1] === '*')) at++;
      keys.set(at, kind === 'object' && [',', '}', '='].includes(tokens[at + 1]));
    }
  };
  tokens.forEach((token, at) => {
    const inner = open[open.length - 1];
    const before = tokens[at - 1];
    if (before === '{' || (inner.kind === 'class' ? before === ';' || before === '}' : before === ','))
      inner.members.push(at);
    if (token === 'class' && before !== '.' && tokens[at + 1] !== ':') inner.awaitsClass = true;
    if (token === ';' && inner.kind === 'object') inner.kind = 'other';
    if (open.length > 1 && /^[)\]}]/.test(token)) close(open.pop() as Bracket);
    if (token === '{') {
      open.push({ kind: inner.awaitsClass ? 'class' : 'object', members: [], awaitsClass: false });
      inner.awaitsClass = false;
    } else if (token === '(' || token === '[' || token.endsWith('${')) {
      open.push({ kind: 'other', members: [], awaitsClass: false });
    }
  });
  return keys;
}

function isDot(token: string | undefined): boolean {
  return token === '.' || token === '?.';
}

function usesIn(known: Map<string, Uses>, name: string): Uses {
  const uses = known.get(name) ?? { isWhole: false, properties: new Map() };
  known.set(name, uses);
  return uses;
}

export function readFunction(text: string): FunctionText {
  const tokens = tokensOf(text);
  const keys = findKeys(tokens);
  const variables = new Map<string, Uses>();
  const numbers = new Map<string, number>();
  const canonical = tokens.map((token, at) => {
    if (!NAME.test(token) || isDot(tokens[at - 1]) || keys.get(at) === false) return token;
    const stem = token.replace(/\d+$/, '');
    // The function's own name, and a class's parent, are not read from a scope when the function runs.
    const isOwnName = at < 3 && tokens[at + 1] === '(';
    if (isOwnName || (tokens[0] === 'class' && at > 0 && at < 4 && tokens[at + 1] === '{')) return stem;
    let uses = usesIn(variables, token);
    for (let next = at + 1; isDot(tokens[next]) && NAME.test(tokens[next + 1]); next += 2)
      uses = usesIn(uses.properties, tokens[next + 1]);
    uses.isWhole = true;
    if (!numbers.has(token)) numbers.set(token, numbers.size);
    return `${keys.has(at) ? `${token} : ` : ''}${stem}#${numbers.get(token)}`;
  });
  return { canonical: canonical.join(' '), variables };
}

// Pieces of error messages. Whatever the user wrote stays short and on one line.

/** Controls, with those of C1; invisible marks, such as those that reverse the text; and other line breaks. */
const UNSAFE = /(?!\n)[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

/** Escapes what would steer a terminal, as JSON would, and keeps the lines. JSON text keeps its meaning. */
export function escapeLines(text: string): string {
  const escaped = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return text.replace(UNSAFE, (character) => character.split('').map(escaped).join(''));
}

/** Escapes what would break a line or steer a terminal. */
export function oneLine(text: string): string {
  return escapeLines(text).replaceAll('\n', '\\n');
}

/** A value as a message shows it. */
export function show(value: unknown): string {
  if (typeof value === 'string')
    return oneLine(JSON.stringify(value.length > 80 ? `${value.slice(0, 80)}…` : value));
  if (Array.isArray(value)) return 'a list';
  if (typeof value === 'function') return 'a function';
  if (typeof value === 'bigint') return `${value}n`;
  return typeof value === 'object' && value !== null ? 'an object' : String(value);
}

/** Such as `"a", "b" or "c"`. */
export function choices(values: readonly unknown[]): string {
  const shown = values.map(show);
  return shown.length < 2 ? shown.join('') : `${shown.slice(0, -1).join(', ')} or ${shown.at(-1)}`;
}

/** The complaint about a value of the wrong kind. */
export function expected(what: string, value: unknown): string {
  if (value === undefined) return `is missing. Give ${what}`;
  return value === null ? `has no value. Give ${what}` : `must be ${what}, not ${show(value)}`;
}

/** Edits between two words, where swapping neighbours is one edit. Gives up past `most`. */
function distance(a: string, b: string, most: number): number {
  if (a === b) return 0;
  if (most === 0 || Math.abs(a.length - b.length) > most) return Infinity;
  let same = 0;
  while (a[same] === b[same]) same++;
  const after = (inA: number, inB: number): number =>
    distance(a.slice(same + inA), b.slice(same + inB), most - 1);
  const swapped = a[same] === b[same + 1] && a[same + 1] === b[same];
  return 1 + Math.min(after(1, 1), after(1, 0), after(0, 1), swapped ? after(2, 2) : Infinity);
}

/** What follows "no such name": the nearest of the known names, or else all of them if they are few. */
export function suggestion(word: string, known: Iterable<string>): string {
  const names = [...known];
  const lower = word.toLowerCase();
  let most = word.length > 4 ? 2 : 1;
  let nearest: string | undefined;
  for (const name of names) {
    const edits = distance(lower, name.toLowerCase(), most);
    if (edits > most) continue;
    nearest = name;
    if (edits === 0) break;
    most = edits - 1;
  }
  if (nearest !== undefined) return `Did you mean ${show(nearest)}?`;
  if (names.length === 0) return 'Remove it';
  return names.length <= 20 ? `Use ${choices(names)}` : 'Check its spelling';
}

import { oneLine } from './wording.ts';

/** Rows as lines of aligned columns, with the control characters in each cell escaped. */
export function columns(cells: readonly (readonly string[])[], indent = ''): string {
  const rows = cells.map((row) => row.map(oneLine));
  const widths: number[] = [];
  for (const row of rows)
    for (const [c, cell] of row.entries()) widths[c] = Math.max(widths[c] ?? 0, cell.length);
  return rows
    .map((row) => `${(indent + row.map((cell, c) => cell.padEnd(widths[c])).join('  ')).trimEnd()}\n`)
    .join('');
}

export function plural(count: number, noun: string): string {
  return `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`;
}

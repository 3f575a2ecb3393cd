// The cards that plugins declare. The page knows how to draw a panel, and nothing of what is in one.
import type { Panel } from 'maglev-lb';
import type { Status } from '../status-schema.ts';
import { type Child, h, note, pill, show, table } from './dom.ts';
import { paged } from './paging.ts';
import { grouped } from './rates.ts';
import { toneOf } from './view.ts';

type Table = NonNullable<Panel['tables']>[number];
type Row = Table['rows'][number];

function textOf(cell: Row[number]): string {
  if (typeof cell === 'object') return cell.text;
  return typeof cell === 'number' ? grouped(cell) : cell;
}

function drawCell(cell: Row[number]): Child {
  return typeof cell === 'object' ? pill(cell.text, toneOf(cell.tone)) : textOf(cell);
}

function drawRows({ columns, hasRemarks }: Table, rows: readonly Row[]): Element {
  const last = columns.length - 1;
  const kindOf = (column: number) => {
    if (rows.every((row) => typeof row[column] === 'number')) return 'number';
    return column === 0 ? 'address' : undefined;
  };
  const remarked = hasRemarks ? rows.filter((row) => textOf(row[last]) !== '') : [];
  return h(
    'div',
    {},
    table(
      rows,
      (hasRemarks ? columns.slice(0, last) : columns).map((title, i) => ({
        title,
        kind: kindOf(i),
        cell: (row) => drawCell(row[i]),
      })),
    ),
    ...remarked.map((row) => note(`${columns[last]} for ${textOf(row[0])}: ${textOf(row[last])}`)),
  );
}

function drawTable(list: string, data: Table): Child[] {
  if (data.rows.length === 0) return [data.empty !== undefined && note(data.empty)];
  return paged(list, data.rows, (rows) => drawRows(data, rows));
}

function drawCard(plugin: string, { title, rows = [], tables = [] }: Panel): Element {
  const facts = rows.flatMap(([label, value]) => [h('dt', {}, label), h('dd', {}, drawCell(value))]);
  return h(
    'section',
    { 'data-plugin': plugin },
    h('h2', {}, title),
    facts.length > 0 && h('dl', {}, ...facts),
    ...tables.flatMap((data, i) => drawTable(`panel ${plugin} ${i}`, data)),
  );
}

export function showPanels({ panels = [] }: Status): void {
  show('panels', ...panels.map((panel) => panel.title !== undefined && drawCard(panel.plugin, panel)));
}

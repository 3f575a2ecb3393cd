// Shows a long list a page at a time.
import { type Child, h, note, onButton } from './dom.ts';
import { grouped } from './rates.ts';
import { redraw } from './view.ts';

export const PAGE_ROWS = 10;
const pages = new Map<string, number>();

export function rewind(...lists: string[]): void {
  for (const list of lists) pages.delete(list);
}

export function paged<Row>(list: string, rows: readonly Row[], draw: (rows: Row[]) => Element): Child[] {
  const last = Math.max(0, Math.ceil(rows.length / PAGE_ROWS) - 1);
  const page = Math.min(pages.get(list) ?? 0, last);
  const first = page * PAGE_ROWS;
  const shown = rows.slice(first, first + PAGE_ROWS);
  const button = (text: string, to: number): Element =>
    h(
      'button',
      { type: 'button', 'data-list': list, 'data-page': to, disabled: (to < 0 || to > last) && '' },
      text,
    );
  const range = `${grouped(first + 1)}–${grouped(first + shown.length)} of ${grouped(rows.length)}`;
  return [
    draw(shown),
    last > 0 &&
      h('div', { class: 'pager' }, note(range), button('Previous', page - 1), button('Next', page + 1)),
  ];
}

onButton('list', (list, { page }) => {
  pages.set(list, Number(page));
  redraw();
});

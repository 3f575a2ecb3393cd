// The search box. The balancer does the searching, since only it knows every backend.
import type { Status } from '../status-schema.ts';
import { byId, onButton } from './dom.ts';
import { rewind } from './paging.ts';
import { redraw, refresh, view } from './view.ts';

const TYPING_MILLISECONDS = 120;
const box = byId<HTMLInputElement>('filter');
let typing: ReturnType<typeof setTimeout> | undefined;

export function searchText(): string {
  return box.value.trim();
}

/** What the balancer found for the text that is in the box now. */
export function found(): Status['found'] {
  return view.search === searchText() ? view.status?.found : undefined;
}

function changed(): void {
  rewind('vips', 'found', 'backends');
  redraw();
  clearTimeout(typing);
  typing = setTimeout(refresh, TYPING_MILLISECONDS);
}

box.addEventListener('input', changed);
onButton('search', (text) => {
  box.value = text;
  box.scrollIntoView({ block: 'center' });
  changed();
});

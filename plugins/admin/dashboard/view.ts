// What the page knows. Its parts change this, and ask for a redraw or for new data.
import type { Status } from '../status-schema.ts';
import type { RequestError } from './request.ts';

interface View {
  /** The last answer, which may be old. */
  status?: Status;
  /** The search that it answers. */
  search: string;
  /** When it came, by `Date.now()`, which goes on counting while a laptop sleeps. */
  answeredAt: number;
  /** Why the status is missing or old. Unset while it is current. */
  failure?: RequestError;
}

export const view: View = { search: '', answeredAt: 0 };

/** `draw` shows `view` again, and `refresh` asks the balancer now. */
export const page = new EventTarget();

export function redraw(): void {
  page.dispatchEvent(new Event('draw'));
}

export function refresh(): void {
  page.dispatchEvent(new Event('refresh'));
}

/** Nothing is green unless the data is current, and the balancer forwards. */
export function toneOf(tone: string): string {
  const isWell = !view.failure && view.status?.state === 'forwarding';
  return tone === 'good' && !isWell ? 'soft' : tone;
}

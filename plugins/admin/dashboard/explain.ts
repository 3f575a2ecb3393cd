// The "which backend?" form.
import type { VipStatus } from '../status-schema.ts';
import { byId, h, note, show } from './dom.ts';
import { get } from './request.ts';

const form = byId<HTMLFormElement>('explain');
let isEdited = false;

/** Fills the form in for a VIP, unless someone has typed in it. */
export function suggestVip({ address, service }: VipStatus): void {
  if (isEdited) return;
  const to = address.includes(' ') ? '' : address.split('/')[0];
  const values = {
    from: to.includes(':') ? '2001:db8:c::1' : '198.18.0.1',
    to,
    port: /[1-9]\d*/.exec(service)?.[0] ?? '80',
    protocol: service.split(/[ ,]/)[0],
  };
  for (const [name, value] of Object.entries(values))
    (form.elements.namedItem(name) as HTMLInputElement).value = value;
}

form.addEventListener('input', () => {
  isEdited = true;
});
form.addEventListener('submit', async (event) => {
  event.preventDefault();
  const query = Object.fromEntries(new FormData(form)) as Record<string, string>;
  try {
    const { summary, steps } = await get<{ summary: string; steps: [string, string][] }>(
      'api/explain',
      query,
    );
    const reasons = steps.flatMap(([label, text]) => [h('dt', {}, label), h('dd', {}, text)]);
    show('answer', h('details', {}, h('summary', {}, summary), h('dl', {}, ...reasons)));
  } catch (error) {
    show('answer', note((error as Error).message, 'bad'));
  }
});

// The backends of the VIP that the URL's fragment names.
import type { Status, VipDetail } from '../status-schema.ts';
import { backendHealth, backendName, bar } from './cells.ts';
import { byId, type Child, h, note, sentence, show, table } from './dom.ts';
import { drainButton } from './drain.ts';
import { suggestVip } from './explain.ts';
import { PAGE_ROWS, paged, rewind } from './paging.ts';
import { grouped, Rates, short } from './rates.ts';
import { get, type RequestError } from './request.ts';
import { found } from './search.ts';
import { redraw, view } from './view.ts';
import { byTrouble } from './vips.ts';

const MOST_BACKENDS = 1000;

const rates = new Rates();
let detail: VipDetail | undefined;
let failure: string | undefined;
let loadedAt = 0;
let latest = 0;

/** With no name in the URL, the VIP that is shown stays for as long as it exists. */
export function chosenVip({ vips }: Status): string | undefined {
  const named = new URLSearchParams(location.hash.slice(1)).get('vip');
  return named || (vips.find(({ name }) => name === detail?.name) ?? byTrouble(vips)[0])?.name;
}

export async function loadBackends(status: Status): Promise<void> {
  const name = chosenVip(status);
  const turn = ++latest;
  if (name === undefined || !status.vips.some((vip) => vip.name === name)) return;
  const answer = await get<VipDetail>('api/vip', { name, limit: `${MOST_BACKENDS}` }).catch(
    (error: RequestError) => error,
  );
  if (turn !== latest) return;
  failure = answer instanceof Error ? answer.message : undefined;
  if (!(answer instanceof Error)) {
    if (answer.name !== detail?.name) {
      rewind('backends');
      suggestVip(answer);
    }
    detail = answer;
    loadedAt = Date.now();
    rates.sample(
      answer.time / 1000,
      answer.members.map(({ address, packets }) => [address, packets]),
    );
  }
  redraw();
}

function listOf({ members, backends, time }: VipDetail, status: Status): Child[] {
  if (backends === 0) return [];
  const largest = Math.max(...members.map(({ share }) => share));
  // What the search has found must not be pages away.
  const wanted = new Set(
    found() && members.length > PAGE_ROWS ? status.backends.map(({ address }) => address) : [],
  );
  const rows = members.toSorted((a, b) => Number(wanted.has(b.address)) - Number(wanted.has(a.address)));
  const draw = (shown: VipDetail['members']): Element =>
    table<VipDetail['members'][number]>(shown, [
      { title: 'Backend', kind: 'name', cell: backendName },
      { title: 'Health for this VIP', kind: 'prose', cell: (row) => backendHealth(row, time) },
      { title: 'Weight', kind: 'number', cell: ({ weight }) => grouped(weight) },
      {
        title: 'Share of new flows',
        cell: ({ share }) => bar(share, largest, `${(100 * share).toFixed(1)}%`),
      },
      { title: 'Packets/s, all VIPs', kind: 'number', cell: ({ address }) => short(rates.of(address)) },
      { title: '', kind: 'action', cell: drainButton },
    ]);
  return [
    ...paged('backends', rows, draw),
    backends > members.length &&
      note(`${grouped(backends - members.length)} more are not listed. The search finds them.`),
  ];
}

export function showBackends(status: Status): void {
  const name = chosenVip(status);
  const vip = status.vips.find((each) => each.name === name);
  if (name === undefined || !vip) {
    const text = `This balancer has no VIP named "${name}". Choose one from the list.`;
    show('backends', ...(name === undefined ? [] : [h('h2', {}, 'Backends'), note(text, 'warn')]));
    return;
  }
  const own = detail?.name === name ? detail : undefined;
  const old = own ? ` This list is from ${new Date(loadedAt).toLocaleTimeString('en-GB')}.` : '';
  const fault = failure && `${sentence(`the balancer did not list these backends: ${failure}`)}${old}`;
  show(
    'backends',
    h('h2', {}, own || fault ? `Backends of ${name}` : `Loading the backends of ${name}…`),
    h(
      'div',
      { class: 'remarks' },
      vip.reason !== undefined && note(sentence(`${vip.state}: ${vip.reason}`), 'warn'),
      vip.warning !== undefined && note(sentence(vip.warning), 'warn'),
      fault !== undefined && note(fault, 'bad'),
    ),
    own && h('div', { class: fault && 'old' }, ...listOf(own, status)),
  );
}

addEventListener('hashchange', async () => {
  failure = undefined;
  redraw();
  if (view.status) await loadBackends(view.status);
  // Under a long list the card may be out of sight, and the click would seem to do nothing.
  const card = byId('backends');
  if (card.getBoundingClientRect().top > 0.8 * innerHeight) card.scrollIntoView();
});

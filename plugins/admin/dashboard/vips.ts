// The VIPs, a page at a time, and the backends of the one that the URL's fragment names.
import type { Status, VipDetail, VipStatus } from '../status-schema.ts';
import { byId, type Child, h, note, pill, show, table } from './dom.ts';
import { suggestVip } from './explain.ts';
import { grouped, Rates, short } from './rates.ts';
import { get } from './request.ts';

const PAGE_ROWS = 10;
const MOST_BACKENDS = 1000;
const TONES: Readonly<Record<string, string>> = {
  serving: 'good',
  up: 'good',
  down: 'bad',
  unchecked: 'soft',
};

const filter = byId<HTMLInputElement>('filter');
const vipRates = new Rates();
const backendRates = new Rates();
const pages: Record<string, number> = { vips: 0, backends: 0 };
let vips: readonly VipStatus[] = [];
/** The switch that serves a VIP, by the VIP's name. */
let switches = new Map<string, string | undefined>();
let detail: VipDetail | undefined;

function statePill(state: string, title?: string): Element {
  return pill(state, TONES[state] ?? 'warn', title);
}

function switchPill(name: string | undefined): Child {
  return name !== undefined && pill(`on ${name}`, 'plugin', 'The rates leave out what this switch serves');
}

function bar(value: number, max: number, text: string): Child[] {
  return [h('progress', { value, max: max || 1, 'aria-hidden': 'true' }), text];
}

function paged<Row>(list: string, rows: readonly Row[], draw: (rows: Row[]) => Element): Child[] {
  const last = Math.max(0, Math.ceil(rows.length / PAGE_ROWS) - 1);
  const page = Math.min(pages[list], last);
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

function chosenVip(): VipStatus | undefined {
  const wanted = new URLSearchParams(location.hash.slice(1)).get('vip') ?? detail?.name;
  return vips.find(({ name }) => name === wanted) ?? vips[0];
}

function showList(): void {
  const words = filter.value.toLowerCase().split(/\s+/);
  const matching = vips.filter(({ name, address, service, state }) => {
    const text = `${name} ${address} ${service} ${state}`.toLowerCase();
    return words.every((word) => text.includes(word));
  });
  if (matching.length === 0) {
    show('vips', note(vips.length > 0 ? 'No VIP matches.' : 'There is no VIP.'));
    return;
  }
  const draw = (rows: VipStatus[]): Element =>
    table(
      rows,
      [
        {
          title: 'Name',
          cell: ({ name }) => h('a', { href: `#${new URLSearchParams({ vip: name })}`, title: name }, name),
        },
        {
          title: 'Address',
          cell: ({ address, service }) => [`${address} `, h('span', { class: 'soft' }, service)],
        },
        { title: 'State', cell: ({ name, state }) => [statePill(state), switchPill(switches.get(name))] },
        {
          title: 'Backends',
          cell: ({ serving, backends }) =>
            bar(serving, backends, `${grouped(serving)} of ${grouped(backends)}`),
        },
        { title: 'Packets/s', number: true, cell: ({ name }) => short(vipRates.of(`packets ${name}`)) },
        { title: 'Bit/s', number: true, cell: ({ name }) => short(vipRates.of(`bits ${name}`)) },
      ],
      chosenVip(),
    );
  show('vips', ...paged('vips', matching, draw));
}

function showBackends(): void {
  if (!detail) {
    show('backends');
    return;
  }
  const { name, members, backends } = detail;
  const largest = Math.max(...members.map(({ share }) => share));
  const draw = (rows: VipDetail['members']): Element =>
    table(rows, [
      {
        title: 'Backend',
        cell: ({ name, address }) => [
          h('span', { title: name }, name),
          name !== address && h('span', { class: 'soft' }, ` ${address}`),
        ],
      },
      {
        title: 'Health',
        cell: ({ health, reason, drained }) => [
          statePill(health, reason),
          drained && statePill('drained'),
          h('span', { class: 'soft', title: reason }, reason),
        ],
      },
      { title: 'Weight', number: true, cell: ({ weight }) => grouped(weight) },
      {
        title: 'Share of new flows',
        cell: ({ share }) => bar(share, largest, `${(100 * share).toFixed(1)}%`),
      },
      { title: 'Packets/s, all VIPs', number: true, cell: ({ address }) => short(backendRates.of(address)) },
    ]);
  show(
    'backends',
    h('h2', {}, `Backends of ${name}`),
    ...paged('backends', members, draw),
    backends > members.length && note(`${grouped(backends - members.length)} more are not listed.`),
  );
}

async function loadBackends(): Promise<void> {
  const vip = chosenVip();
  const query = vip && { name: vip.name, limit: `${MOST_BACKENDS}` };
  // A reload may have just removed the VIP.
  const loaded = query && (await get<VipDetail>('api/vip', query).catch(() => undefined));
  if (vip?.name !== chosenVip()?.name) return;
  if (loaded && loaded.name !== detail?.name) {
    pages.backends = 0;
    suggestVip(loaded);
  }
  detail = loaded;
}

function redraw(): void {
  showList();
  showBackends();
}

/** VIPs in trouble come first. Otherwise the config's order holds, so that rows keep still. */
function trouble({ state, serving, backends }: VipStatus): number {
  return state === 'serving' ? Number(serving < backends) : 2;
}

export async function showVips(status: Status): Promise<void> {
  vips = status.vips.toSorted((a, b) => trouble(b) - trouble(a));
  const offloaded = status.offload?.vips.filter(({ state }) => state === 'offloaded');
  switches = new Map(offloaded?.map((vip) => [vip.name, vip.switch]));
  vipRates.sample(
    status.uptimeSeconds,
    vips.flatMap(({ name, packets, bytes }) => [
      [`packets ${name}`, packets] as const,
      [`bits ${name}`, 8 * bytes] as const,
    ]),
  );
  await loadBackends();
  backendRates.sample(
    status.uptimeSeconds,
    (detail?.members ?? []).map(({ address, packets }) => [address, packets]),
  );
  redraw();
}

filter.addEventListener('input', () => {
  pages.vips = 0;
  showList();
});
addEventListener('hashchange', () => loadBackends().then(redraw));
addEventListener('click', ({ target }) => {
  if (!(target instanceof HTMLButtonElement) || target.dataset.list === undefined) return;
  pages[target.dataset.list] = Number(target.dataset.page);
  redraw();
});

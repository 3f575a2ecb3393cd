// The list of VIPs.
import type { Status, VipStatus } from '../status-schema.ts';
import { bar, remark, statePill, vipLink } from './cells.ts';
import { type Child, note, pill, show, table } from './dom.ts';
import { paged } from './paging.ts';
import { grouped, Rates, short } from './rates.ts';
import { found, searchText } from './search.ts';
import { view } from './view.ts';

const rates = new Rates();

/** VIPs in trouble come first. Otherwise the config's order holds, so that rows keep still. */
export function byTrouble(vips: readonly VipStatus[]): VipStatus[] {
  const trouble = ({ state, warning, serving, backends }: VipStatus): number =>
    state === 'serving' && !warning ? Number(serving < backends) : 2;
  return vips.toSorted((a, b) => trouble(b) - trouble(a));
}

/** Those whose own text fits come first, and need no answer from the balancer. */
function matching(vips: readonly VipStatus[]): readonly VipStatus[] {
  const words = searchText().toLowerCase().split(/\s+/);
  const fits = ({ name, address, service, state }: VipStatus): boolean => {
    const text = `${name} ${address} ${service} ${state}`.toLowerCase();
    return words.every((word) => text.includes(word));
  };
  const names = found() && new Set(found()?.vips);
  if (!names) return vips.filter(fits);
  return vips.filter(({ name }) => names.has(name)).sort((a, b) => Number(fits(b)) - Number(fits(a)));
}

function whyNone({ vips }: Status): string {
  if (!searchText()) return 'There is no VIP.';
  if (found())
    return found()?.backends || vips.length === 0 ? 'No VIP matches.' : 'No VIP or backend matches.';
  return view.failure
    ? 'No VIP matches. Backends cannot be searched until the balancer answers.'
    : 'Searching…';
}

function backendCount({ up, serving, backends }: VipStatus): Child[] {
  if (up !== undefined) return bar(up, backends, `${grouped(up)} of ${grouped(backends)} up`);
  return bar(serving, backends, `${grouped(serving)} of ${grouped(backends)}`);
}

export function sampleVips({ uptimeSeconds, vips }: Status): void {
  rates.sample(
    uptimeSeconds,
    vips.flatMap(({ name, packets, bytes }) => [
      [`packets ${name}`, packets] as const,
      [`bits ${name}`, 8 * bytes] as const,
    ]),
  );
}

export function showVips(status: Status, chosen: string | undefined): void {
  const vips = matching(byTrouble(status.vips));
  if (vips.length === 0) {
    show('vips', note(whyNone(status)));
    return;
  }
  const badges = status.panels?.flatMap((panel) => panel.badges ?? []) ?? [];
  const stateOf = ({ name, state, reason, warning }: VipStatus): Child[] => [
    statePill(state === 'serving' && status.state !== 'forwarding' ? status.state : state),
    ...badges.filter(({ vip }) => vip === name).map(({ text, hint }) => pill(text, 'plugin', hint)),
    remark(reason),
    remark(warning, 'warn'),
  ];
  const draw = (rows: VipStatus[]): Element =>
    table(
      rows,
      [
        { title: 'Name', kind: 'name', cell: ({ name }) => vipLink(name) },
        {
          title: 'Address',
          kind: 'address',
          cell: ({ address, service }) => [address, ' ', remark(service)],
        },
        { title: 'State', kind: 'prose', cell: stateOf },
        { title: 'Backends', cell: backendCount },
        { title: 'Packets/s', kind: 'number', cell: ({ name }) => short(rates.of(`packets ${name}`)) },
        { title: 'Bit/s', kind: 'number', cell: ({ name }) => short(rates.of(`bits ${name}`)) },
      ],
      rows.find(({ name }) => name === chosen),
    );
  show('vips', ...paged('vips', vips, draw));
}

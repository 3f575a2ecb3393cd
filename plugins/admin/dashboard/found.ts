// The backends that a search has found, each with its VIPs.
import type { Status } from '../status-schema.ts';
import { backendHealth, backendName, remark, vipLink } from './cells.ts';
import { type Child, h, note, show, table } from './dom.ts';
import { drainButton } from './drain.ts';
import { paged } from './paging.ts';
import { grouped } from './rates.ts';
import { found } from './search.ts';

type Row = Status['backends'][number];

const VIPS_NAMED = 3;

function vipsOf({ vips = [], vipCount = 0 }: Row): Child[] {
  if (vipCount === 0) return ['none: a plugin uses its pool'];
  const links = vips.slice(0, VIPS_NAMED).flatMap((name, i) => [i > 0 && ', ', vipLink(name)]);
  return [...links, vipCount > VIPS_NAMED && ` and ${grouped(vipCount - VIPS_NAMED)} more`];
}

export function showFound({ backends, time }: Status): void {
  const count = found()?.backends;
  if (!count) {
    show('found');
    return;
  }
  const vips = found()?.vips.length ?? 0;
  const healthOf = (row: Row): Child[] => [
    ...backendHealth(row, time),
    remark(row.state === 'serving' && row.health === 'down' && 'Some VIPs still send it new connections.'),
  ];
  const draw = (rows: Row[]): Element =>
    table(rows, [
      { title: 'Backend', kind: 'name', cell: backendName },
      { title: 'Health', kind: 'prose', cell: healthOf },
      { title: 'VIPs', kind: 'list', cell: vipsOf },
      { title: '', kind: 'action', cell: drainButton },
    ]);
  show(
    'found',
    h('h3', {}, count === 1 ? '1 backend matches' : `${grouped(count)} backends match`),
    ...paged('found', backends, draw),
    count > backends.length && note(`${grouped(count - backends.length)} more are not listed. Add a word.`),
    h('h3', {}, vips === 1 ? '1 VIP' : `${grouped(vips)} VIPs`),
  );
}

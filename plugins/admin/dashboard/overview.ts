// The parts of the page that are about the whole balancer.
import type { Status } from '../status-schema.ts';
import { remark } from './cells.ts';
import { h, note, pill, show, table } from './dom.ts';
import { showPanels } from './panels.ts';
import { grouped, Rates, short } from './rates.ts';
import { view } from './view.ts';

const HISTORY = 60;

const rates = new Rates();
const histories = new Map<string, number[]>();

function sum(values: readonly number[]): number {
  return values.reduce((a, b) => a + b, 0);
}

interface Tile {
  readonly title: string;
  readonly value: number | undefined;
  readonly unit: string;
  readonly top?: number;
  readonly tone?: string;
}

function drawTile({ title, value, unit, ...scale }: Tile): Element {
  const history = histories.get(title) ?? [];
  const top = scale.top ?? (1.1 * Math.max(...history) || 1);
  const line = history
    .map((each, i) => `${(100 * i) / Math.max(1, history.length - 1)},${37 - (35 * each) / top}`)
    .join(' ');
  return h(
    'div',
    { class: 'tile' },
    h('h3', {}, title),
    h('b', {}, short(value)),
    h('span', { class: 'soft' }, unit),
    h(
      'svg',
      { viewBox: '0 0 100 38', preserveAspectRatio: 'none', 'aria-hidden': 'true', class: scale.tone },
      history.length > 1 && h('polygon', { points: `0,38 ${line} 100,38` }),
      history.length > 1 && h('polyline', { points: line }),
    ),
  );
}

function tilesOf({ panels = [], threads }: Status): Tile[] {
  const loads = threads.flatMap((_, thread) => rates.of(`busy ${thread}`) ?? []);
  const lost = rates.of('lost');
  const declared = panels.flatMap(({ tiles = [] }) => tiles);
  return [
    { title: 'Received', value: rates.of('received'), unit: 'packets/s' },
    { title: 'Sent', value: rates.of('sent'), unit: 'packets/s' },
    { title: 'To backends', value: rates.of('bits'), unit: 'bit/s' },
    { title: 'Dropped or missed', value: lost, unit: 'packets/s', tone: lost ? 'bad' : undefined },
    ...declared.map((tile) => ({ ...tile, value: view.failure ? undefined : tile.value })),
    {
      title: threads.length > 1 ? `Busiest of ${threads.length} threads` : 'Thread load',
      value: loads.length > 0 ? Math.min(100, 100 * Math.max(...loads)) : undefined,
      unit: '%',
      top: 100,
    },
  ];
}

function showDrops({ dropped, port }: Status): void {
  const missed = {
    reason: 'missed by the port',
    help: 'No thread took the frame in time',
    packets: port.missed,
  };
  const rows = port.missed > 0 ? [missed, ...dropped] : dropped;
  if (rows.length === 0) {
    show('drops', note('No packet has been dropped.'));
    return;
  }
  show(
    'drops',
    table(rows, [
      { title: 'Reason', kind: 'prose', cell: ({ reason, help }) => [reason, remark(help)] },
      {
        title: 'Per second',
        kind: 'number',
        cell: (row) => short(rates.of(row === missed ? 'missed' : `drop ${row.reason}`)),
      },
      { title: 'Total', kind: 'number', cell: ({ packets }) => grouped(packets) },
    ]),
  );
}

function showPipeline({ pipeline, plugins }: Status): void {
  const stages = pipeline.map(({ stage, taps }) =>
    h(
      'div',
      { class: 'stage' },
      h('h3', {}, stage),
      ...taps.map(({ plugin, name }) => pill(name, plugin === 'core' ? 'soft' : 'plugin', plugin)),
    ),
  );
  show('pipeline', h('div', { class: 'stages' }, ...stages), note(`Plugins: ${plugins.join(', ')}`));
}

export function sampleOverview(status: Status): void {
  const { counters, dropped, port, threads, vips } = status;
  const isNew = rates.sample(status.uptimeSeconds, [
    ['received', counters.received],
    ['sent', counters.sent],
    ['bits', 8 * sum(vips.map(({ bytes }) => bytes))],
    ['missed', port.missed],
    ['lost', port.missed + sum(dropped.map(({ packets, harmless }) => (harmless ? 0 : packets)))],
    ...dropped.map(({ reason, packets }) => [`drop ${reason}`, packets] as const),
    ...threads.map(({ busySeconds }, thread) => [`busy ${thread}`, busySeconds] as const),
  ]);
  for (const { title, value } of isNew ? tilesOf(status) : [])
    if (value !== undefined) histories.set(title, [...(histories.get(title) ?? []), value].slice(-HISTORY));
}

export function showOverview(status: Status): void {
  show('tiles', ...tilesOf(status).map(drawTile));
  for (const part of [showDrops, showPanels, showPipeline]) part(status);
}

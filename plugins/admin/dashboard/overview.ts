// The parts of the page that are about the whole balancer.
import type { Status } from '../status-schema.ts';
import { h, note, pill, show, table } from './dom.ts';
import { duration, grouped, Rates, short } from './rates.ts';

const HISTORY = 60;

const rates = new Rates();
const histories = new Map<string, number[]>();

function sum(values: readonly number[]): number {
  return values.reduce((a, b) => a + b, 0);
}

function tile(
  title: string,
  value: number | undefined,
  unit: string,
  scale: { top?: number; tone?: string } = {},
): Element {
  const history = [...(histories.get(title) ?? []), ...(value === undefined ? [] : [value])].slice(-HISTORY);
  histories.set(title, history);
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

function showTiles({ counters, threads }: Status): void {
  const loads = threads.flatMap((_, thread) => rates.of(`busy ${thread}`) ?? []);
  const lost = rates.of('lost');
  show(
    'tiles',
    tile('Received', rates.of('received'), 'packets/s'),
    tile('Sent', rates.of('sent'), 'packets/s'),
    tile('To backends', rates.of('bits'), 'bit/s'),
    tile('Dropped or missed', lost, 'packets/s', { tone: lost ? 'bad' : undefined }),
    'conntrack.flows' in counters && tile('Tracked', counters['conntrack.flows'], 'flows'),
    tile(
      threads.length > 1 ? `Busiest of ${threads.length} threads` : 'Thread load',
      loads.length > 0 ? Math.min(100, 100 * Math.max(...loads)) : undefined,
      '%',
      { top: 100 },
    ),
  );
}

function showHeader({
  host,
  shard,
  forwarding,
  generation,
  config,
  version,
  uptimeSeconds,
  etcd,
}: Status): void {
  document.title = `${host} · maglev`;
  const facts = [
    `up ${duration(uptimeSeconds)}`,
    `generation ${generation}`,
    `config ${config.fingerprint}`,
    `v${version}`,
  ];
  show(
    'summary',
    h('b', {}, shard === undefined ? host : `${host} / ${shard}`),
    forwarding ? pill('forwarding', 'good') : pill('not forwarding', 'bad'),
    h('span', { class: 'soft', title: `From ${config.origin}` }, facts.join(' · ')),
  );
  show(
    'notices',
    config.lastWasRefused &&
      note('The last config was refused, and the one before it serves. The log says why.', 'warn'),
    etcd?.connected === false && note('etcd does not answer. The last good config serves.', 'warn'),
  );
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
      { title: 'Reason', cell: ({ reason, help }) => h('span', { title: help }, reason) },
      {
        title: 'Per second',
        number: true,
        cell: (row) => short(rates.of(row === missed ? 'missed' : `drop ${row.reason}`)),
      },
      { title: 'Total', number: true, cell: ({ packets }) => grouped(packets) },
    ]),
  );
}

function showBgp({ bgp }: Status): void {
  if (!bgp?.length) {
    show('bgp', note(bgp ? 'There is no peer.' : 'The bgp plugin is off.'));
    return;
  }
  const failing = bgp.filter(({ state, lastError }) => state !== 'established' && lastError);
  show(
    'bgp',
    table(bgp, [
      { title: 'Peer', cell: ({ address, asn }) => h('span', { title: `AS ${asn}` }, address) },
      { title: 'State', cell: ({ state }) => pill(state, state === 'established' ? 'good' : 'bad') },
      { title: 'BFD', cell: ({ bfd }) => bfd ?? 'off' },
      { title: 'Routes', number: true, cell: ({ routes }) => grouped(routes) },
    ]),
    ...failing.map(({ address, lastError }) => note(`${address}: ${lastError?.message}`)),
  );
}

function showOffload({ offload }: Status): void {
  if (!offload?.switches.length) {
    show('offload', note(offload ? 'There is no switch.' : 'The offload plugin is off.'));
    return;
  }
  const { switches, vips } = offload;
  const served = (on: string): number =>
    vips.filter((vip) => vip.state === 'offloaded' && vip.switch === on).length;
  const waiting = vips.filter(({ assigned, reason }) => assigned && reason).slice(0, 10);
  show(
    'offload',
    table(switches, [
      { title: 'Switch', cell: ({ name, address }) => h('span', { title: address }, name) },
      { title: 'State', cell: ({ state }) => pill(state, state === 'unreachable' ? 'bad' : 'good') },
      { title: 'VIPs', number: true, cell: ({ name }) => grouped(served(name)) },
    ]),
    ...waiting.map(({ name, reason }) => note(`${name} is in software because ${reason}.`)),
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

export function showOverview(status: Status): void {
  const { counters, dropped, port, threads, vips } = status;
  rates.sample(status.uptimeSeconds, [
    ['received', counters.received],
    ['sent', counters.sent],
    ['bits', 8 * sum(vips.map(({ bytes }) => bytes))],
    ['missed', port.missed],
    ['lost', port.missed + sum(dropped.map(({ packets }) => packets))],
    ...dropped.map(({ reason, packets }) => [`drop ${reason}`, packets] as const),
    ...threads.map(({ busySeconds }, thread) => [`busy ${thread}`, busySeconds] as const),
  ]);
  for (const part of [showHeader, showTiles, showDrops, showBgp, showOffload, showPipeline]) part(status);
}

import { type CommandContext, columns, grouped, oneLine, type Panel, plural } from 'maglev-lb';
import { labelsOf, whyOf } from '../backend-words.ts';
import type { BackendStatus, Status, VipDetail, VipStatus } from '../status-schema.ts';
import { type AdminFlags, adminClient } from './client.ts';

const MOST_ROWS = 50;
/** As many as a config can hold. */
const ALL_ROWS = 131_072;

function table(rows: readonly (readonly string[])[], total = rows.length - 1): string {
  const shown = rows.slice(0, MOST_ROWS + 1).map((row) => row.map(oneLine));
  const more = total - (shown.length - 1);
  return total === 0 ? '' : `\n${columns(shown)}${more > 0 ? `and ${grouped(more)} more\n` : ''}`;
}

function duration(seconds: number): string {
  const units = [
    [86_400, 'day'],
    [3600, 'hour'],
    [60, 'minute'],
  ] as const;
  const [length, unit] = units.find(([each]) => seconds >= 2 * each) ?? [1, 'second'];
  return plural(Math.floor(seconds / length), unit);
}

function describeHealth(backend: BackendStatus, now: number): string {
  const why = whyOf(backend, now, duration);
  return `${labelsOf(backend).join(', ')}${why ? `: ${why}` : ''}`;
}

/** A VIP may use backends that are not up, as when it fails open. */
function describeCount({ up, serving, backends }: VipStatus): string {
  return up === undefined ? `${serving}/${backends}` : `${up}/${backends} up`;
}

function remarksOn({ reason, warning }: VipStatus): string {
  return [reason, warning && `warning: ${warning}`].filter(Boolean).join('; ');
}

/** A balancer of the first release gives `forwarding` alone. */
function isWell({ forwarding, state = 'forwarding' }: Status): boolean {
  return forwarding && state === 'forwarding';
}

function describeState(status: Status): string {
  const { state, reason } = status;
  if (state === 'starting' || state === 'stopping') return state;
  return isWell(status) ? 'forwarding' : `NOT forwarding${reason ? `: ${reason}` : ''}`;
}

type PanelTable = NonNullable<Panel['tables']>[number];

/** By the plugin's name, so that the order of a config's plugins does not change the output. */
function panelsOf({ panels = [] }: Status): Panel[] {
  return panels.toSorted((a, b) => a.plugin.localeCompare(b.plugin, 'en'));
}

function textOf(cell: PanelTable['rows'][number][number]): string {
  if (typeof cell === 'number') return cell.toLocaleString('en');
  return typeof cell === 'string' ? cell : cell.text;
}

function panelTable({ columns: headings, rows, dashboardOnly = [] }: PanelTable): string {
  const all = [headings.map((heading) => heading.toUpperCase()), ...rows.map((row) => row.map(textOf))];
  return table(all.map((row) => row.filter((_, i) => !dashboardOnly.includes(headings[i]))));
}

function summary(status: Status): string[][] {
  const { config, counters, port, failedRebuild } = status;
  const dropped = status.dropped.reduce((sum, { packets }) => sum + packets, 0);
  const shard = status.shard === undefined ? '' : `, shard ${status.shard}`;
  const refused = config.lastWasRefused ? '. The last change was refused: see the log' : '';
  const packets = { received: counters.received, sent: counters.sent, dropped, ...port };
  const rows = [
    ['Balancer', `${status.host}${shard}, version ${status.version}, up ${duration(status.uptimeSeconds)}`],
    ['State', describeState(status)],
    [
      'Config',
      `${config.origin}, fingerprint ${config.fingerprint}, generation ${status.generation}${refused}`,
    ],
    [
      'Packets',
      Object.entries(packets)
        .map(([name, count]) => `${grouped(count)} ${name}`)
        .join(', '),
    ],
  ];
  if (failedRebuild) {
    const age = duration((status.time - failedRebuild.since) / 1000);
    rows.push(['Changes', `NOT applied for ${age}, and still being tried: ${failedRebuild.message}`]);
  }
  for (const row of panelsOf(status).flatMap((panel) => panel.rows ?? [])) rows.push(row.map(textOf));
  if (status.drained.length > 0) rows.push(['Drained', status.drained.map(({ name }) => name).join(', ')]);
  return rows;
}

function describeStatus(status: Status): string {
  const vips = status.vips.toSorted((a, b) => Number(!remarksOn(a)) - Number(!remarksOn(b)));
  return [
    columns(summary(status).map((row) => row.map(oneLine))),
    table([
      ['VIP', 'ADDRESS', 'SERVICE', 'STATE', 'BACKENDS', 'PACKETS', vips.some(remarksOn) ? 'REASON' : ''],
      ...vips.map((vip) => [
        vip.name,
        vip.address,
        vip.service,
        vip.state,
        describeCount(vip),
        grouped(vip.packets),
        remarksOn(vip),
      ]),
    ]),
    table(
      [
        ['BACKEND', 'ADDRESS', 'PACKETS', 'HEALTH'],
        ...status.backends.map((each) => [
          each.name,
          each.address,
          grouped(each.packets),
          describeHealth(each, status.time),
        ]),
      ],
      status.backendCounts.all,
    ),
    ...panelsOf(status).flatMap(({ tables = [] }) => tables.map(panelTable)),
    table([
      ['DROPPED', 'PACKETS', 'MEANING'],
      ...status.dropped.map(({ reason, packets, help }) => [reason, grouped(packets), help]),
    ]),
  ].join('');
}

function describeVip(vip: VipDetail): string {
  const rows = vip.members.map((each) => [
    each.name,
    each.address,
    `${each.weight}`,
    `${(100 * each.share).toFixed(1)}%`,
    describeHealth(each, vip.time),
  ]);
  const remarks = remarksOn(vip) && `: ${remarksOn(vip)}`;
  const heading = oneLine(`${vip.name}: ${vip.address} ${vip.service}, ${vip.state}${remarks}`);
  return `${heading}\n${table([['BACKEND', 'ADDRESS', 'WEIGHT', 'SHARE', 'HEALTH'], ...rows], Math.max(rows.length, vip.backends))}`;
}

export async function run(
  context: CommandContext,
  flags: AdminFlags & { vip?: string; json?: boolean },
): Promise<void> {
  const query = { name: flags.vip, limit: flags.json ? ALL_ROWS : MOST_ROWS };
  const get = async <Answer>(path: string): Promise<Answer> =>
    (await adminClient(flags, context)).json('GET', path, { query });
  if (flags.vip !== undefined)
    return void (await context.printResult(get<VipDetail>('/api/vip'), describeVip));
  const status = await context.printResult(get<Status>('/api/status'), describeStatus);
  if (!isWell(status)) process.exitCode = 1;
}

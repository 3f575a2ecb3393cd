import { Command } from 'commander';
import { grouped, limits } from '../core/config/limits.ts';
import { oneLine } from '../core/config/wording.ts';
import type { BackendStatus, Status, VipDetail } from '../plugins/admin/status-schema.ts';
import { type AdminFlags, adminClient, withAdminOptions } from './admin-client.ts';
import { columns, plural } from './columns.ts';
import { jsonOption, parseName } from './options.ts';
import { printResult } from './result.ts';

const MOST_ROWS = 50;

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

function describeHealth({ health, drained, reason }: BackendStatus): string {
  return `${drained ? 'drained, ' : ''}${health}${reason ? `: ${reason}` : ''}`;
}

function summary(status: Status): string[][] {
  const { config, counters, etcd, port } = status;
  const dropped = status.dropped.reduce((sum, { packets }) => sum + packets, 0);
  const shard = status.shard === undefined ? '' : `, shard ${status.shard}`;
  const refused = config.lastWasRefused ? '. The last change was refused: see the log' : '';
  const packets = { received: counters.received, sent: counters.sent, dropped, ...port };
  const rows = [
    ['Balancer', `${status.host}${shard}, version ${status.version}, up ${duration(status.uptimeSeconds)}`],
    ['State', status.forwarding ? 'forwarding' : 'NOT forwarding'],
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
  if ('conntrack.flows' in counters) rows.push(['Flows', grouped(counters['conntrack.flows'])]);
  if (etcd)
    rows.push(['etcd', `${etcd.key} at revision ${etcd.revision}, ${etcd.connected ? '' : 'NOT '}connected`]);
  if (status.drained.length > 0) rows.push(['Drained', status.drained.map(({ name }) => name).join(', ')]);
  return rows;
}

function describeStatus(status: Status): string {
  const vips = status.vips.toSorted((a, b) => Number(a.state === 'serving') - Number(b.state === 'serving'));
  const { switches = [], vips: placed = [] } = status.offload ?? {};
  return [
    columns(summary(status).map((row) => row.map(oneLine))),
    table([
      ['VIP', 'ADDRESS', 'SERVICE', 'STATE', 'BACKENDS', 'PACKETS'],
      ...vips.map((vip) => [
        vip.name,
        vip.address,
        vip.service,
        vip.state,
        `${vip.serving}/${vip.backends}`,
        grouped(vip.packets),
      ]),
    ]),
    table(
      [
        ['BACKEND', 'ADDRESS', 'PACKETS', 'HEALTH'],
        ...status.backends.map((each) => [
          each.name,
          each.address,
          grouped(each.packets),
          describeHealth(each),
        ]),
      ],
      status.backendCounts.all,
    ),
    table([
      ['BGP PEER', 'AS', 'STATE', 'ROUTES', 'BFD', 'LAST ERROR'],
      ...(status.bgp ?? []).map(({ address, asn, state, routes, bfd, lastError }) => [
        address,
        `${asn}`,
        state,
        grouped(routes),
        bfd ?? 'off',
        lastError?.message ?? '',
      ]),
    ]),
    table([
      ['SWITCH', 'ADDRESS', 'STATE', 'BGP', 'ERROR'],
      ...switches.map(({ name, address, state, bgp, error = '' }) => [name, address, state, bgp, error]),
    ]),
    table([
      ['ASSIGNED VIP', 'SWITCH', 'STATE', 'REASON'],
      ...placed.flatMap(({ name, assigned, state, reason = '' }) =>
        assigned ? [[name, assigned, state, reason]] : [],
      ),
    ]),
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
    describeHealth(each),
  ]);
  const heading = oneLine(`${vip.name}: ${vip.address} ${vip.service}, ${vip.state}`);
  return `${heading}\n${table([['BACKEND', 'ADDRESS', 'WEIGHT', 'SHARE', 'HEALTH'], ...rows], Math.max(rows.length, vip.backends))}`;
}

export const statusCommand: Command = withAdminOptions(new Command('status'))
  .summary("show a running balancer's state")
  .description(
    "Show a running balancer's VIPs, backends, BGP sessions and drops. Exits 1 unless it forwards.",
  )
  .option('--vip <name>', "show one VIP's backends, and their shares", parseName)
  .addOption(jsonOption())
  .action(async (flags: AdminFlags & { vip?: string; json?: boolean }): Promise<void> => {
    const query = { name: flags.vip, limit: flags.json ? limits.backends : MOST_ROWS };
    const get = async <Answer>(path: string): Promise<Answer> =>
      (await adminClient(flags)).json('GET', path, { query });
    if (flags.vip !== undefined)
      return void (await printResult(flags, get<VipDetail>('/api/vip'), describeVip));
    const status = await printResult(flags, get<Status>('/api/status'), describeStatus);
    if (!status.forwarding) process.exitCode = 1;
  });

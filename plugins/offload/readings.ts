// The switches and their VIPs, as the status, the metrics and the dashboard show them.
import type { MetricFamily, Panel, Readings } from 'maglev-lb';
import { type OffloadStatus, offloadStatusSchema } from './status.ts';

function metricsOf({ switches, vips }: OffloadStatus): MetricFamily[] {
  const eachVip = (read: (vip: OffloadStatus['vips'][number]) => number | boolean | undefined) =>
    vips.map((vip) => ({ labels: { vip: vip.name }, value: read(vip) }));
  return [
    {
      name: 'maglev_offload_switch_up',
      kind: 'gauge',
      help: '1 if the switch answers',
      series: switches.map(({ name, state }) => ({
        labels: { switch: name },
        value: state !== 'unreachable',
      })),
    },
    {
      name: 'maglev_offload_vip_offloaded',
      kind: 'gauge',
      help: '1 if a switch serves the VIP',
      series: eachVip(({ state }) => state === 'offloaded'),
    },
    {
      name: 'maglev_offload_vip_packets',
      kind: 'counter',
      help: "The switch's count of the VIP's packets",
      series: eachVip(({ packets }) => packets),
    },
    {
      name: 'maglev_offload_vip_bytes',
      kind: 'counter',
      help: "The switch's count of their bytes",
      series: eachVip(({ bytes }) => bytes),
    },
  ];
}

function panelOf({ switches, vips }: OffloadStatus): Panel {
  const offloaded = vips.filter(({ state }) => state === 'offloaded');
  const hint = 'The rates leave out what this switch serves';
  return {
    title: 'Switches',
    badges: offloaded.map((vip) => ({ vip: vip.name, text: `on ${vip.switch}`, hint })),
    tables: [
      {
        columns: ['Switch', 'Address', 'State', 'BGP', 'VIPs', 'Error'],
        rows: switches.map(({ name, address, state, bgp, error = '' }) => [
          name,
          address,
          { text: state, tone: state === 'unreachable' ? 'bad' : 'good' },
          bgp,
          offloaded.filter((vip) => vip.switch === name).length,
          error,
        ]),
        hasRemarks: true,
        dashboardOnly: ['VIPs'],
        empty: 'There is no switch.',
      },
      {
        columns: ['Assigned VIP', 'Switch', 'State', 'Reason'],
        rows: vips.flatMap(({ name, assigned, state, reason = '' }) =>
          assigned ? [[name, assigned, state, reason]] : [],
        ),
        hasRemarks: true,
      },
    ],
  };
}

export function readingsOf(read: () => OffloadStatus): Readings {
  return {
    status: { schema: offloadStatusSchema, read },
    metrics: () => metricsOf(read()),
    panel: () => panelOf(read()),
  };
}

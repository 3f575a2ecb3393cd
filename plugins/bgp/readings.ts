// The sessions, as the status, the metrics and the dashboard show them.
import { type MetricFamily, type Panel, type Readings, z } from 'maglev-lb';
import type { BgpPeerStatus, BgpStatus } from './status.ts';

const STATES: readonly BgpPeerStatus['state'][] = [
  'idle',
  'connect',
  'open-sent',
  'open-confirm',
  'established',
];

const time = z.number().describe('Milliseconds since 1970');
const schema = z.array(
  z.object({
    address: z.string(),
    port: z.number(),
    asn: z.number(),
    state: z.string(),
    since: time,
    routes: z.number(),
    bfd: z.string().optional(),
    lastError: z.object({ message: z.string(), time }).optional(),
  }),
);

function metricsOf(peers: readonly BgpPeerStatus[]): MetricFamily[] {
  const labelsOf = ({ address, port }: BgpPeerStatus) => ({ peer: address, port: `${port}` });
  const each = (read: (peer: BgpPeerStatus) => number | boolean | undefined) =>
    peers.map((peer) => ({ labels: labelsOf(peer), value: read(peer) }));
  return [
    {
      name: 'maglev_bgp_session_state',
      kind: 'gauge',
      help: '1 for the state that a session is in',
      series: peers.flatMap((peer) =>
        STATES.map((state) => ({ labels: { ...labelsOf(peer), state }, value: peer.state === state })),
      ),
    },
    {
      name: 'maglev_bgp_sessions',
      kind: 'counter',
      help: 'Times that the session has come up',
      series: each(({ sessions }) => sessions),
    },
    {
      name: 'maglev_bgp_announced_routes',
      kind: 'gauge',
      help: 'Routes that the peer has from us',
      series: each(({ routes }) => routes),
    },
    {
      name: 'maglev_bfd_up',
      kind: 'gauge',
      help: '1 if the BFD session is up',
      series: each(({ bfd }) => bfd && bfd === 'up'),
    },
  ];
}

function panelOf(peers: readonly BgpPeerStatus[]): Panel {
  return {
    title: 'BGP sessions',
    tables: [
      {
        columns: ['BGP peer', 'AS', 'State', 'Routes', 'BFD', 'Last error'],
        rows: peers.map(({ address, asn, state, routes, bfd, lastError }) => [
          address,
          `${asn}`,
          { text: state, tone: state === 'established' ? 'good' : 'bad' },
          routes,
          bfd ?? 'off',
          lastError?.message ?? '',
        ]),
        hasRemarks: true,
        empty: 'There is no peer.',
      },
    ],
  };
}

export function readingsOf(status: BgpStatus): Readings {
  return {
    status: { schema, read: () => status.peers() },
    metrics: () => metricsOf(status.peers()),
    panel: () => panelOf(status.peers()),
  };
}

// How far the balancer has followed etcd, as the status, the metrics and the dashboard show it.
import { type MetricFamily, type Panel, type Readings, z } from 'maglev-lb';
import type { EtcdStatus } from './follower.ts';

const schema = z.object({
  key: z.string(),
  connected: z.boolean(),
  revision: z.number(),
  refusedRevision: z.number().optional(),
});

function metricsOf({ connected, revision }: EtcdStatus): MetricFamily[] {
  return [
    {
      name: 'maglev_etcd_connected',
      kind: 'gauge',
      help: '1 if etcd answers',
      series: [{ value: connected }],
    },
    {
      name: 'maglev_etcd_revision',
      kind: 'gauge',
      help: "The key's revision that serves, or 0",
      series: [{ value: revision }],
    },
  ];
}

function panelOf({ key, connected, revision }: EtcdStatus): Panel {
  return {
    title: 'Config source',
    rows: [['etcd', `${key} at revision ${revision}, ${connected ? '' : 'NOT '}connected`]],
    notices: connected ? [] : [{ text: 'etcd does not answer. The last good config serves.', tone: 'warn' }],
  };
}

/** `read` gives nothing until the balancer starts. */
export function readingsOf(read: () => EtcdStatus | undefined): Readings {
  return {
    status: { schema, read },
    metrics() {
      const status = read();
      return status ? metricsOf(status) : [];
    },
    panel() {
      const status = read();
      return status && panelOf(status);
    },
  };
}

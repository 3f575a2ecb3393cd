// What building the lookup tables has cost, as metrics.
import type { Readings } from 'maglev-lb';
import type { TableStore } from './table-store.ts';

export function readingsOf(store: TableStore): Readings {
  return {
    metrics: () => [
      {
        name: 'maglev_table_builds',
        kind: 'counter',
        help: 'Lookup tables built',
        series: [{ value: store.builds }],
      },
      {
        name: 'maglev_table_build_seconds',
        kind: 'counter',
        help: 'The time that they took',
        series: [{ value: store.buildSeconds }],
      },
    ],
  };
}

// What building the lookup tables has cost, as metrics.
import { defineKey, type Readings } from 'maglev-lb';
import type { TableStore } from './table-store.ts';

/** How many tables have been built since the start, and the time that took. */
export const tableBuilds = defineKey<Pick<TableStore, 'builds' | 'buildSeconds'>>('maglev.builds');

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

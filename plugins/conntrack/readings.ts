// The number of tracked flows, as the dashboard and `maglev status` show it.
import type { Controller, Readings } from 'maglev-lb';

export function readingsOf(controller: Controller): Readings {
  return {
    panel() {
      const gauge = controller
        .counters()
        .find(({ plugin, name }) => plugin === 'conntrack' && name === 'flows');
      const flows = gauge?.values.reduce((a, b) => a + b, 0) ?? 0;
      return { rows: [['Flows', flows]], tiles: [{ title: 'Tracked', value: flows, unit: 'flows' }] };
    },
  };
}

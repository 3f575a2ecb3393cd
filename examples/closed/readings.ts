import { type Controller, describeAddress, type Readings } from 'maglev-lb';
import { closedIn, isClosed } from './key.ts';

export function readingsOf(controller: Controller): Readings {
  return {
    metrics: () => [
      {
        name: 'closed_vip',
        kind: 'gauge',
        help: '1 if the VIP takes no new connection',
        series: controller.config.vips.map((vip) => ({ labels: { vip: vip.name }, value: isClosed.of(vip) })),
      },
    ],
    panel() {
      const rows = closedIn(controller.config).map((vip) => [vip.name, describeAddress(vip)]);
      return {
        title: 'Closed VIPs',
        tables: [{ columns: ['VIP', 'Address'], rows, empty: 'All are open.' }],
      };
    },
  };
}

// The checks' results, as the status, the metrics and the dashboard show them.
import type { Readings } from 'maglev-lb';
import type { HealthStatus } from './status.ts';

const FAILING_OPEN = {
  state: 'failing-open',
  reason: 'no backend passes its checks, so they get new flows all the same',
  up: 0,
};

export function readingsOf(status: HealthStatus): Readings {
  return {
    metrics: () => [
      {
        name: 'maglev_health_checks',
        kind: 'counter',
        help: 'Health checks that have run',
        series: Object.entries(status.runs).map(([result, value]) => ({ labels: { result }, value })),
      },
    ],
    backend(address, vipName) {
      const checked = status.backend(address, vipName);
      if (!checked) return undefined;
      const { up, since, reason, checks } = checked;
      if (up) return { health: 'up', since };
      const culprits = checks.filter((each) => each.up === up && each.reason !== undefined);
      const culprit = culprits.find((each) => each.reason === reason) ?? culprits[0];
      return {
        health: up === false ? 'down' : 'pending',
        reason,
        check: culprit && { type: culprit.type, port: culprit.port },
        since,
      };
    },
    vip: {
      states: [FAILING_OPEN.state],
      read: (name) => (status.vip(name) === FAILING_OPEN.state ? FAILING_OPEN : undefined),
    },
  };
}

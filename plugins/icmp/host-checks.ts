// The plugin's part of `maglev doctor`.
import type { DoctorContext } from 'maglev-lb';

/** Where a full packet does not fit in its tunnel, nothing else tells the client so. */
export function balancerWithout({ findings, report }: DoctorContext<undefined>): void {
  const narrow = findings.find(({ check, level }) => check === 'mtu' && level === 'warning');
  if (narrow)
    report({ ...narrow, level: 'failure', message: `${narrow.message}, and the icmp plugin is off` }, narrow);
}

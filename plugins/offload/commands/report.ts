// An offload plan as text.
import { columns, oneLine, plural } from 'maglev-lb';
import { TABLES } from '../eligibility.ts';
import type { OffloadPlan, SoftwareLoad, VipPlan } from '../plan/plan.ts';
import { formatRate } from '../plan/rates.ts';

function percent(share: number): string {
  return `${(100 * share).toFixed(1)}%`;
}

function vipRow({ name, rate, switch: at, was, reason }: VipPlan): string[] {
  const change = was === null ? 'new' : was === at ? 'stays' : `moves from ${was}`;
  const note = at !== null ? change : `${was === null ? '' : `leaves ${was}: `}${reason}`;
  return [name, rate === null ? 'unknown' : formatRate(rate), at ?? '(software)', note];
}

function summary({ offloaded, withoutOffload, assignment, vips, busiestLink: link }: OffloadPlan): string {
  const lines = [
    `Offloaded: ${percent(offloaded.share)} of ${formatRate(withoutOffload.rate)}, in ` +
      `${Object.keys(assignment).length.toLocaleString('en')} of ${plural(vips.length, 'VIP')}.`,
  ];
  if (offloaded.shareIfFresh - offloaded.share >= 0.001) {
    lines.push(`With --fresh, which moves VIPs freely: ${percent(offloaded.shareIfFresh)}.`);
  }
  if (link)
    lines.push(`Busiest link: ${link.from} to ${link.to}, at ${percent(link.share)} of its capacity.`);
  return lines.map((line) => `${oneLine(line)}\n`).join('');
}

function balancers({
  balancerCapacity,
  withoutOffload,
  software,
  worstFailure,
  unmeasured,
}: OffloadPlan): string {
  const floor = unmeasured.length > 0 ? 'at least ' : '';
  const row = (when: string, load: SoftwareLoad): string[] => [
    when,
    formatRate(load.rate),
    `${floor}${load.balancers}`,
  ];
  return columns([
    ['Case', 'In software', `Balancers of ${formatRate(balancerCapacity)}`],
    row('Without offload', withoutOffload),
    row('With this plan', software),
    ...(worstFailure ? [row(`Worst switch failure (${worstFailure.switch})`, worstFailure)] : []),
  ]);
}

export function describePlan(plan: OffloadPlan): string {
  const switches = plan.switches.map(({ name, vips, rate, entries, tables }) => {
    return [name, `${vips}`, formatRate(rate), ...TABLES.map((each) => `${entries[each]}/${tables[each]}`)];
  });
  const assignment = JSON.stringify(plan.assignment, undefined, 2);
  return [
    columns([['VIP', 'Traffic', 'Switch', 'Note'], ...plan.vips.map(vipRow)]),
    ...(switches.length > 0
      ? [columns([['Switch', 'VIPs', 'Traffic', 'Host', 'ECMP', 'Tunnel'], ...switches])]
      : []),
    `assignment: ${assignment}\n`,
    summary(plan),
    balancers(plan),
  ].join('\n');
}

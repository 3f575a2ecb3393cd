// Puts reports, which come in any order, into the order of the packet's way.
import { columns, oneLine } from 'maglev-lb';
import { describeJourney } from '../../inspect/index.ts';
import type { Hop } from '../wire.ts';

export interface Path {
  readonly hops: readonly Hop[];
  /** The last hop is where the packet left the balancers, and no report before it is missing. */
  readonly complete: boolean;
  /** The last hop sent it to a backend. */
  readonly delivered: boolean;
}

const GOES_ON: readonly Hop['outcome'][] = ['redirected', 'crossed', 'handed-over'];

function leadsTo(earlier: Hop, later: Hop): boolean {
  if (earlier.outcome === 'handed-over')
    return (
      later.fromThread === true &&
      later.balancer === earlier.balancer &&
      `${later.addresses}` === `${earlier.addresses}`
    );
  return later.tunnelFrom !== undefined && earlier.addresses.includes(later.tunnelFrom);
}

/** The reports of one packet or fragment. Those that follow a missing one come last. */
export function pathOf(reports: readonly Hop[]): Path {
  const left = [...reports];
  const hops: Hop[] = [];
  let hasGap = false;
  while (left.length > 0) {
    const last = hops.at(-1);
    const following = last ? left.filter((hop) => leadsTo(last, hop)) : [];
    const unled = left.filter((hop) => !left.some((other) => other !== hop && leadsTo(other, hop)));
    // A packet may pass one balancer twice, and a hop that hands it on comes before one that ends its way.
    const next =
      following.find((hop) => GOES_ON.includes(hop.outcome)) ?? following[0] ?? unled[0] ?? left[0];
    hasGap ||= last ? GOES_ON.includes(last.outcome) && following.length === 0 : next.fromThread === true;
    hops.push(...left.splice(left.indexOf(next), 1));
  }
  const end = hops.at(-1)?.outcome;
  return {
    hops,
    complete: end !== undefined && !GOES_ON.includes(end) && !hasGap,
    delivered: end === 'forwarded',
  };
}

function describeHop(hop: Hop, index: number): string[] {
  const address = hop.addresses.length > 0 ? ` (${hop.addresses[0]})` : '';
  const shard = hop.shard === undefined ? '' : `shard ${hop.shard}, `;
  const cells = [
    `${index + 1}`,
    `${hop.balancer}${address}`,
    `${shard}thread ${hop.thread}`,
    describeJourney(hop),
  ];
  return cells.map(oneLine);
}

function remarksOn({ hops, complete }: Path): string[] {
  const [first, last] = [hops[0], hops.at(-1)];
  if (!last) return ['No balancer reported.'];
  const remarks = first.tunnelFrom
    ? [`It came in a tunnel from ${first.tunnelFrom}, which did not report.`]
    : [];
  if (last.drop?.help) remarks.push(`${last.drop.reason}: ${last.drop.help}.`);
  if (GOES_ON.includes(last.outcome))
    remarks.push(`No report from ${last.backend?.address ?? 'that thread'}.`);
  else if (!complete) remarks.push('A report on the way is missing.');
  return remarks;
}

export function describePath(path: Path): string {
  const remarks = remarksOn(path).map((remark) => `  ${oneLine(remark)}\n`);
  return columns(path.hops.map(describeHop), '  ') + remarks.join('');
}

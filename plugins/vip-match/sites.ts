// Groups VIPs by the addresses that they match, and settles which of them takes each port.
import type { Report, Vip } from 'maglev-lb';
import { PROTOCOL_NUMBERS, serviceOf } from './layout.ts';

export interface Run {
  readonly first: number;
  last: number;
  readonly vip: Vip;
}

/** The VIPs of one address, CIDR or suffix. */
export interface Site {
  readonly match: Vip['match'];
  /** Sorted runs of services that do not overlap. */
  readonly runs: readonly Run[];
}

function siteName({ match }: Vip): string {
  return match.kind === 'prefix'
    ? match.prefix.text
    : `${match.suffix.text}/${match.bits} ${match.group.name}`;
}

function portCount({ ports }: Vip): number {
  return ports.reduce((sum, { first, last }) => sum + last - first + 1, 0);
}

function runsOf(vip: Vip): Run[] {
  return vip.protocols
    .map((protocol) => PROTOCOL_NUMBERS[protocol])
    .sort((a, b) => a - b)
    .flatMap((n) =>
      vip.ports.map(({ first, last }) => ({ first: serviceOf(n, first), last: serviceOf(n, last), vip })),
    );
}

/** Lower is more specific: fewer ports, then fewer protocols. */
function breadthOf(vip: Vip): number {
  return 4 * portCount(vip) + vip.protocols.length;
}

function describe(service: number): string {
  const name = Object.entries(PROTOCOL_NUMBERS).find(([, number]) => number === service >> 16)?.[0];
  return `${name} port ${service & 0xffff}`;
}

function reportTies(runs: readonly Run[], report: Report): void {
  const told = new Set<Vip>();
  let furthest: Run | undefined;
  for (const run of runs.toSorted((a, b) => a.first - b.first)) {
    if (furthest && run.first <= furthest.last && !told.has(run.vip)) {
      told.add(run.vip);
      report.error(
        ['vips', run.vip.name],
        `it cannot be told from VIP ${JSON.stringify(furthest.vip.name)}: both take ${describe(run.first)} of the ` +
          'same address, and neither has fewer ports. Change an address, a port or a protocol',
      );
    }
    if (!furthest || run.last > furthest.last) furthest = run;
  }
}

/** Cuts the services at the ends of every run, and gives each piece to the first run that covers it. */
function flatten(runs: readonly Run[]): Run[] {
  const cuts = [...new Set(runs.flatMap(({ first, last }) => [first, last + 1]))].sort((a, b) => a - b);
  const indexOf = new Map(cuts.map((cut, index) => [cut, index]));
  const owners: (Vip | undefined)[] = new Array(cuts.length);
  // Points past pieces that are taken, so that each is visited about once.
  const onward = cuts.map((_, index) => index);
  const nextFree = (start: number): number => {
    let at = start;
    while (onward[at] !== at) at = onward[at] = onward[onward[at]];
    return at;
  };
  for (const { first, last, vip } of runs) {
    for (let at = nextFree(indexOf.get(first) as number); cuts[at] <= last; at = nextFree(at)) {
      owners[at] = vip;
      onward[at] = at + 1;
    }
  }
  const flat: Run[] = [];
  owners.forEach((vip, at) => {
    if (owners[at - 1] === vip) flat[flat.length - 1].last = cuts[at + 1] - 1;
    else flat.push({ first: cuts[at], last: cuts[at + 1] - 1, vip: vip as Vip });
  });
  return flat;
}

function groupBy<Key>(vips: readonly Vip[], keyOf: (vip: Vip) => Key): Map<Key, Vip[]> {
  const groups = new Map<Key, Vip[]>();
  for (const vip of vips) {
    const key = keyOf(vip);
    if (!groups.get(key)?.push(vip)) groups.set(key, [vip]);
  }
  return groups;
}

/** Reports each VIP that another, no more and no less specific, competes with. */
export function checkTies(vips: readonly Vip[], report: Report): void {
  for (const rivals of groupBy(vips, (vip) => `${breadthOf(vip)} ${siteName(vip)}`).values()) {
    if (rivals.length > 1) reportTies(rivals.flatMap(runsOf), report);
  }
}

export function* sitesOf(vips: readonly Vip[]): Generator<Site> {
  for (const sharing of groupBy(vips, siteName).values()) {
    const runs = sharing.sort((a, b) => breadthOf(a) - breadthOf(b)).flatMap(runsOf);
    yield { match: sharing[0].match, runs: sharing.length === 1 ? runs : flatten(runs) };
  }
}

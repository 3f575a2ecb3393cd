// From a config, a topology and traffic to an assignment, and what it leaves to the software.
import type { Config, Vip } from 'maglev-lb';
import { type Entries, eligibility } from '../eligibility.ts';
import { Attachments } from './attachments.ts';
import { type Demand, LINK_SHARE, SOFTWARE, type Topology, type Traffic } from './model.ts';
import { type Placement, place, type Refusal } from './place.ts';
import { ROUNDING, type Usage } from './usage.ts';

export interface PlanInput {
  readonly config: Config;
  readonly topology: Topology;
  /** By VIP. One that is left out has an unknown rate. */
  readonly traffic: ReadonlyMap<string, Traffic>;
  /** Where VIPs are now: switch names by VIP. */
  readonly present: ReadonlyMap<string, string>;
  /** The rate that one software balancer carries. */
  readonly balancerCapacity: number;
  /** Gives the present assignment no preference. */
  readonly fresh?: boolean;
}

export interface VipPlan {
  readonly name: string;
  /** Null if unknown. */
  readonly rate: number | null;
  /** Null for the software. */
  readonly switch: string | null;
  readonly was: string | null;
  /** For a VIP in software. It reads on from "stays in software because". */
  readonly reason?: string;
}

export interface SwitchPlan {
  readonly name: string;
  readonly vips: number;
  readonly rate: number;
  readonly entries: Entries;
  readonly tables: Entries;
}

export interface SoftwareLoad {
  readonly rate: number;
  readonly balancers: number;
}

export interface OffloadPlan {
  /** As the plugin's options take it. */
  readonly assignment: Readonly<Record<string, string>>;
  /** Heaviest first. */
  readonly vips: readonly VipPlan[];
  /** Those with a VIP. */
  readonly switches: readonly SwitchPlan[];
  /** VIPs of unknown rate, which no sum includes. */
  readonly unmeasured: readonly string[];
  readonly offloaded: { readonly rate: number; readonly share: number; readonly shareIfFresh: number };
  /** `share` is of the link's whole capacity. */
  readonly busiestLink: { readonly from: string; readonly to: string; readonly share: number } | null;
  readonly balancerCapacity: number;
  readonly withoutOffload: SoftwareLoad;
  readonly software: SoftwareLoad;
  readonly worstFailure: (SoftwareLoad & { readonly switch: string }) | null;
}

const overloaded = `would take a link past ${100 * LINK_SHARE}%`;

function explain(refusal: Refusal, { entries: { host, ecmp, tunnel }, pinned }: Demand): string {
  const room = `room for ${host} host, ${ecmp} ECMP and ${tunnel} tunnel entries`;
  return {
    idle: 'it has no traffic',
    tables: pinned ? `its traffic is unknown, and its switch lacks ${room}` : `no switch has ${room}`,
    links: `on every switch with room it ${overloaded}`,
    'gave-up': `on every switch tried it ${overloaded}; the search ended before all were tried`,
  }[refusal];
}

/** Each VIP as a demand, or as the reason that it cannot be one. */
function demandsOf({ config, topology, traffic, present }: PlanInput): (Demand | string)[] {
  const attachments = new Attachments(topology.switches);
  const indexes = new Map<string | undefined, number>(topology.switches.map(({ name }, at) => [name, at]));
  return config.vips.map((vip: Vip) => {
    const { entries, reason } = eligibility(vip, config);
    if (!entries) return reason;
    const backends = attachments.of(vip.members);
    if ('address' in backends) return `no switch in the topology lists its backend ${backends.address.text}`;
    const home = indexes.get(present.get(vip.name));
    const known = traffic.get(vip.name);
    if (!known && home === undefined) return 'its traffic is unknown';
    const sources = known?.ingress ?? topology.ingress;
    return { rate: known?.rate ?? 0, entries, sources, backends, home, pinned: !known };
  });
}

function switchPlans({ switches, usage }: Placement, demands: readonly Demand[]): SwitchPlan[] {
  const plans = usage.topology.switches.map(({ name, tables }, at) => {
    return { name, vips: 0, rate: 0, entries: usage.tables.entriesAt(at), tables };
  });
  for (const [i, at] of switches.entries()) {
    if (at === SOFTWARE) continue;
    plans[at].vips++;
    plans[at].rate += demands[i].rate;
  }
  return plans.filter(({ vips }) => vips > 0).sort((a, b) => b.rate - a.rate);
}

function busiestLink({ busiestArc, paths, topology }: Usage): OffloadPlan['busiestLink'] {
  if (!busiestArc) return null;
  const [from, to] = [busiestArc.arc ^ 1, busiestArc.arc].map(
    (arc) => topology.switches[paths.head[arc]].name,
  );
  return { from, to, share: busiestArc.utilisation * LINK_SHARE };
}

function sumOf(vips: readonly VipPlan[]): number {
  return vips.reduce((sum, { rate }) => sum + (rate ?? 0), 0);
}

export function planOffload(input: PlanInput): OffloadPlan {
  const { config, topology, traffic, present, balancerCapacity } = input;
  const wanted = demandsOf(input);
  const demands = wanted.filter((demand) => typeof demand !== 'string');
  const { fresh, settled } = place(
    topology,
    input.fresh ? demands.map((each) => (each.pinned ? each : { ...each, home: undefined })) : demands,
  );

  let next = 0;
  const vips = config.vips.map(({ name }, v): VipPlan => {
    const vip = { name, rate: traffic.get(name)?.rate ?? null, switch: null, was: present.get(name) ?? null };
    const demand = wanted[v];
    if (typeof demand === 'string') return { ...vip, reason: demand };
    const i = next++;
    const refusal = settled.refusals.get(i);
    if (refusal) return { ...vip, reason: explain(refusal, demand) };
    return { ...vip, switch: topology.switches[settled.switches[i]].name };
  });
  vips.sort((a, b) => (b.rate ?? 0) - (a.rate ?? 0));

  // One balancer is needed even for no traffic: it announces the aggregate.
  const loadOf = (rate: number): SoftwareLoad => {
    return { rate, balancers: Math.max(1, Math.ceil(rate / balancerCapacity - ROUNDING)) };
  };
  const total = sumOf(vips);
  const shareOf = ({ offloaded }: Placement): number => (total > 0 ? Math.min(1, offloaded / total) : 0);
  const left = sumOf(vips.filter((vip) => vip.switch === null));
  const switches = switchPlans(settled, demands);
  const heaviest = switches.at(0);
  return {
    assignment: Object.fromEntries(
      vips.flatMap((vip) => (vip.switch === null ? [] : [[vip.name, vip.switch]])),
    ),
    vips,
    switches,
    unmeasured: vips.filter(({ rate }) => rate === null).map(({ name }) => name),
    offloaded: { rate: settled.offloaded, share: shareOf(settled), shareIfFresh: shareOf(fresh) },
    busiestLink: busiestLink(settled.usage),
    balancerCapacity,
    withoutOffload: loadOf(total),
    software: loadOf(left),
    worstFailure: heaviest ? { switch: heaviest.name, ...loadOf(left + heaviest.rate) } : null,
  };
}

// Says which flows docs/operate/cluster.md promises to keep. It knows the faults, the documented mapping and where
// the router sent each flow. It never asks a balancer, so a balancer's mistake cannot excuse itself.
//
// Time is cut into periods, each of which ends with a roll call of the flows.
import type { FlowReport } from '../../../lab/agent/crowd.ts';
import { flowHash, lookupTable, type Packet } from '../../test/support/model.ts';

export const TABLE_SIZE = 1009;
/** A little under conntrack's default timeouts, in milliseconds. */
const REMEMBERED = { tcp: 3_500_000, udp: 100_000, sctp: 3_500_000 };

/** By the address of each backend in a config. */
export type Weights = Readonly<Record<string, number>>;

export const EXCUSES = {
  failed: 'its backend failed',
  removed: 'its backend was removed',
  both: 'it moved to a balancer that did not know it, after its slot had changed',
  behind: 'it moved to a balancer that had been away during a change',
} as const;
export type Verdict = 'covered' | keyof typeof EXCUSES;

/** The balancers that the router sent a flow to. */
export interface Paths {
  readonly inPeriod: ReadonlySet<string>;
  readonly inRollCall: ReadonlySet<string>;
}

interface Mapping {
  /** The backends that are in the config and up. */
  readonly weights: Weights;
  readonly slots: readonly string[];
}

/** All that a balancer may believe at some time in this period. */
class View {
  readonly configs: Weights[];
  /** Backends that it may take for up or for down. */
  readonly unsure = new Set<string>();
  private known: Mapping[] | undefined;

  constructor(
    config: Weights,
    private readonly down: ReadonlySet<string>,
  ) {
    this.configs = [config];
  }

  widen(configs: readonly Weights[], unsure: readonly string[]): void {
    this.configs.push(...configs);
    for (const backend of unsure) this.unsure.add(backend);
    this.known = undefined;
  }

  get mappings(): readonly Mapping[] {
    this.known ??= this.configs.flatMap((config) => {
      let lists: [string, number][][] = [[]];
      for (const member of Object.entries(config)) {
        const withIt = lists.map((list) => [...list, member]);
        if (this.unsure.has(member[0])) lists = [...lists, ...withIt];
        else if (!this.down.has(member[0])) lists = withIt;
      }
      return lists.map((list) => ({
        weights: Object.fromEntries(list),
        slots: lookupTable(
          list.map(([address, weight]) => ({ address, weight })),
          TABLE_SIZE,
        ),
      }));
    });
    return this.known;
  }
}

interface Flow {
  readonly slot: number;
  readonly lifetime: number;
  /** Unset in the period in which it opens. */
  backend?: string;
  /** When each balancer was last seen to carry it. */
  readonly carriers: Map<string, number>;
}

export class Oracle {
  readonly down = new Set<string>();
  private readonly failedInPeriod = new Set<string>();
  private readonly views = new Map<string, View>();
  /** That of a balancer which was never away. */
  private current!: View;
  private readonly flows = new Map<number, Flow>();

  constructor(
    balancers: readonly string[],
    public config: Weights,
    private readonly now = (): number => performance.now(),
  ) {
    this.endPeriod(balancers);
  }

  opened(id: number, packet: Packet): void {
    const slot = flowHash(packet, '5-tuple', 0) % TABLE_SIZE;
    this.flows.set(id, { slot, lifetime: REMEMBERED[packet.protocol], carriers: new Map() });
  }

  closed(id: number): void {
    this.flows.delete(id);
  }

  pushed(config: Weights): void {
    const added = Object.keys(config).filter((one) => !(one in this.config) && !this.down.has(one));
    this.config = config;
    for (const view of [this.current, ...this.views.values()]) view.widen([config], added);
  }

  backendChanged(backend: string, isUp: boolean): void {
    if (isUp) this.down.delete(backend);
    else for (const set of [this.down, this.failedInPeriod]) set.add(backend);
    for (const view of [this.current, ...this.views.values()]) view.widen([], [backend]);
  }

  /** A balancer that starts must have today's config and health before it takes a packet. */
  started(balancer: string, { hasFlows }: { hasFlows: boolean }): void {
    this.views.set(balancer, new View(this.config, new Set(this.down)));
    if (!hasFlows) for (const { carriers } of this.flows.values()) carriers.delete(balancer);
  }

  /**
   * The verdict on a flow for this period, and what is wrong if it is covered and did not hold. Close a flow
   * that is not covered, since a balancer may now have it on another backend.
   */
  judge({ id, backend, broken }: FlowReport, paths: Paths): { verdict: Verdict; wrong?: string } {
    const flow = this.flows.get(id) as Flow;
    const via = [...paths.inPeriod];
    const possibleBy = (viewOf: (balancer: string) => View | undefined): Set<string> =>
      new Set(via.flatMap((balancer) => this.backendsVia(balancer, viewOf(balancer) as View, flow)));
    const possible = possibleBy((balancer) => this.views.get(balancer));
    const verdict = this.verdictOn(flow, possible, via.length);
    if (
      verdict === 'both' &&
      this.verdictOn(
        flow,
        possibleBy(() => this.current),
        via.length,
      ) === 'covered'
    )
      return { verdict: 'behind' };
    if (verdict !== 'covered') return { verdict };
    if (broken !== undefined) return { verdict, wrong: broken };
    if (!possible.has(backend as string)) return { verdict, wrong: `the mapping gives ${[...possible]}` };
    flow.backend = backend;
    // Of several balancers, any one may have carried the answered request.
    if (paths.inRollCall.size === 1) flow.carriers.set([...paths.inRollCall][0], this.now());
    return { verdict };
  }

  /** These balancers have caught up with the config and the backends' health. */
  endPeriod(settled: readonly string[]): void {
    this.failedInPeriod.clear();
    this.current = new View(this.config, new Set(this.down));
    for (const balancer of settled) this.views.set(balancer, new View(this.config, new Set(this.down)));
  }

  private backendsVia(balancer: string, view: View, { slot, lifetime, backend, carriers }: Flow): string[] {
    const isTracked = this.now() - (carriers.get(balancer) ?? -Infinity) < lifetime;
    return view.mappings.flatMap(({ weights, slots }) =>
      isTracked && backend && backend in weights ? backend : (slots[slot] ?? []),
    );
  }

  private verdictOn({ backend }: Flow, possible: ReadonlySet<string>, balancers: number): Verdict {
    const own = backend ? [backend] : [...possible];
    if (own.some((one) => this.failedInPeriod.has(one))) return 'failed';
    if (own.some((one) => !(one in this.config))) return 'removed';
    // A new flow may get any backend, and then one balancer alone keeps it there.
    if (!backend && balancers === 1) return 'covered';
    return new Set([...own, ...possible]).size > 1 ? 'both' : 'covered';
  }
}

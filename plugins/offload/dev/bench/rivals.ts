// Two other ways to place VIPs, under the planner's own limits.
import { type Demand, LINK_SHARE, SOFTWARE, type Topology } from '../../plan/model.ts';
import { heaviestFirst, type Placement } from '../../plan/place.ts';
import { FULL, Usage } from '../../plan/usage.ts';

/** Heaviest first, each on the first switch where it fits. */
export function firstFit(topology: Topology, demands: readonly Demand[]): Omit<Placement, 'refusals'> {
  const usage = new Usage(topology);
  const switches = new Int32Array(demands.length).fill(SOFTWARE);
  const nowhere = new Map<number, number>();
  // The most that can still reach each switch from the topology's ingress, as last seen. It only falls.
  const room = topology.switches.map(() => Infinity);
  const measureRoom = (demand: Demand, at: number): void => {
    const { paths, rates } = usage;
    paths.route({ ...demand, rate: 1, backends: nowhere }, at);
    for (const arc of paths.touched.subarray(0, paths.count)) {
      const spare = FULL * LINK_SHARE * topology.links[arc >> 1].capacity - rates[arc];
      room[at] = Math.min(room[at], spare / paths.rates[arc]);
    }
  };
  let offloaded = 0;
  for (const i of heaviestFirst(demands)) {
    const demand = demands[i];
    const { rate, entries, sources, backends } = demand;
    const isExternal = sources === topology.ingress;
    const legs = [
      ...[...backends].map((one) => ({ ...demand, sources: nowhere, backends: new Map([one]) })),
      ...[...(isExternal ? [] : sources)].map((one) => ({
        ...demand,
        sources: new Map([one]),
        backends: nowhere,
      })),
    ];
    const found = topology.switches.findIndex((_, at) => {
      // These tests only save time: they refuse nothing that fits.
      if (usage.tables.with(at, entries) > FULL || (isExternal && rate > room[at])) return false;
      if (legs.some((leg) => usage.linksWith(leg, at).peak > FULL)) return false;
      if (usage.fits(demand, at)) return true;
      if (isExternal) measureRoom(demand, at);
      return false;
    });
    if (found < 0) continue;
    usage.add(demand, found);
    switches[i] = found;
    offloaded += rate;
  }
  return { switches, usage, offloaded };
}

/** The most traffic that any assignment offloads. It leaves out only branches that cannot win. */
export function optimum(topology: Topology, demands: readonly Demand[]): number {
  const usage = new Usage(topology);
  const placeable = heaviestFirst(demands)
    .map((i) => demands[i])
    .filter((demand) => topology.switches.some((_, at) => usage.fits(demand, at)));
  const rest = placeable.map((_, i) => placeable.slice(i).reduce((sum, { rate }) => sum + rate, 0));
  let best = 0;
  const visit = (i: number, offloaded: number): void => {
    best = Math.max(best, offloaded);
    if (i === placeable.length) return;
    const demand = placeable[i];
    for (let at = 0; at < topology.switches.length; at++) {
      if (offloaded + rest[i] <= best * FULL) return;
      if (!usage.fits(demand, at)) continue;
      usage.add(demand, at);
      visit(i + 1, offloaded + demand.rate);
      usage.add(demand, at, -1);
    }
    visit(i + 1, offloaded);
  };
  visit(0, 0);
  return best;
}

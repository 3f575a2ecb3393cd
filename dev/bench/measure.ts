import { type Forwarder, wire } from './forwarders.ts';
import type { Lane, Latency, Outcome, Rig } from './rig.ts';
import type { Scenario } from './scenarios.ts';
import { ratioOf, type Spread, spreadOf } from './statistics.ts';

export interface Plan {
  readonly scenarios: readonly Scenario[];
  /** Beside wire, which always runs. */
  readonly balancers: readonly Forwarder[];
  readonly rounds: number;
  readonly seconds: number;
  readonly warmUp: number;
  /** Also times round trips, at half the rate of the first balancer. */
  readonly latency?: boolean;
}

export interface Result extends Outcome {
  readonly scenario: string;
  readonly forwarder: string;
  /** The rate of each round, in Mpps. */
  readonly rounds: readonly number[];
  readonly mpps: Spread;
  readonly ofWire?: Spread;
  /** Against the first balancer in the same scenario. */
  readonly ofFirstBalancer?: Spread;
  /** Against the same balancer in the first scenario. */
  readonly ofFirstScenario?: Spread;
  readonly generatorIdle: number;
  /** In microseconds: the round trip, and what its 99th percentile adds to wire's in the same round. */
  readonly latency?: Readonly<Record<'median' | 'p99' | 'added', Spread>>;
  /** The memory that the connection table adds, for each flow that it has room for. */
  readonly bytesPerFlow?: number;
}

/** With this many flows, every page of the table is resident and outweighs the noise in the rest. */
const FLOWS_TO_WEIGH = 1_000_000;
const SMALL_TABLE = { flows: 100, capacity: 1000 };

/** Weighs the table against a second run of the same balancer that has next to none. */
async function bytesPerFlow(
  rig: Rig,
  lane: Lane,
  outcome: Outcome,
  warmUp: number,
): Promise<number | undefined> {
  if (outcome.flows === undefined || lane.scenario.flows < FLOWS_TO_WEIGH) return undefined;
  const [small] = await rig.add({ ...lane.scenario, ...SMALL_TABLE }, [lane.forwarder]);
  await small.prepare(warmUp);
  const { residentBytes } = await small.finish();
  return (outcome.residentBytes - residentBytes) / (lane.scenario.capacity - SMALL_TABLE.capacity);
}

/** Each round gives every forwarder one turn in every scenario. Gives values by scenario, forwarder and round. */
async function inRounds<Value>(
  groups: readonly Lane[][],
  { rounds }: Plan,
  progress: (step: string) => void,
  turn: (lane: Lane, row: number) => Promise<Value>,
): Promise<Value[][][]> {
  const values = groups.map((group) => group.map((): Value[] => []));
  for (let round = 0; round < rounds; round++) {
    progress(`Round ${round + 1} of ${rounds}`);
    for (const [row, group] of groups.entries()) {
      const lanes = [...group.entries()];
      // Who goes first changes each round, so that a drift in speed favours nobody.
      for (const [column, lane] of round % 2 ? lanes.reverse() : lanes)
        values[row][column].push(await turn(lane, row));
    }
  }
  return values;
}

function latencyOf(own: readonly Latency[], ofWire: readonly Latency[]): Result['latency'] {
  return {
    median: spreadOf(own.map(({ median }) => median)),
    p99: spreadOf(own.map(({ p99 }) => p99)),
    added: spreadOf(own.map(({ p99 }, round) => p99 - ofWire[round].p99)),
  };
}

/** Runs the plan. */
export async function measure(rig: Rig, plan: Plan, progress: (step: string) => void): Promise<Result[]> {
  const groups: Lane[][] = [];
  for (const scenario of plan.scenarios) {
    progress(`Starting and checking ${scenario.name}`);
    const group = await rig.add(scenario, [
      wire,
      ...plan.balancers.filter((one) => one.suits?.(scenario) ?? true),
    ]);
    for (const lane of group) await lane.prepare(lane.forwarder === wire ? plan.warmUp / 10 : plan.warmUp);
    groups.push(group);
  }

  const timed = await inRounds(groups, plan, progress, (lane) => lane.time(plan.seconds));
  const rates = timed.map((group) => group.map((rounds) => rounds.map(({ mpps }) => mpps)));
  const halfLoad = (row: number): number => spreadOf(rates[row][1]).median / 2;
  const trips = plan.latency
    ? await inRounds(groups, plan, progress, (lane, row) => lane.latency(halfLoad(row), plan.seconds))
    : undefined;

  progress('Checking every flow again');
  const results: Result[] = [];
  for (const [row, group] of groups.entries()) {
    for (const [column, lane] of group.entries()) {
      const rounds = timed[row][column];
      const outcome = await lane.finish();
      const own = rates[row][column];
      results.push({
        scenario: lane.scenario.name,
        forwarder: lane.forwarder.name,
        rounds: own,
        mpps: spreadOf(own),
        ofWire: column > 0 ? ratioOf(own, rates[row][0]) : undefined,
        ofFirstBalancer: column > 1 ? ratioOf(own, rates[row][1]) : undefined,
        ofFirstScenario:
          column > 0 && row > 0 && groups[0][column]?.forwarder === lane.forwarder
            ? ratioOf(own, rates[0][column])
            : undefined,
        generatorIdle: spreadOf(rounds.map(({ generatorIdle }) => generatorIdle)).median,
        latency: trips && latencyOf(trips[row][column], trips[row][0]),
        ...outcome,
        bytesPerFlow: await bytesPerFlow(rig, lane, outcome, plan.warmUp),
      });
    }
  }
  return results;
}

import { type Forwarder, wire } from './forwarders.ts';
import type { Lane, Outcome, Rig, Round } from './rig.ts';
import type { Scenario } from './scenarios.ts';
import { ratioOf, type Spread, spreadOf } from './statistics.ts';

export interface Plan {
  readonly scenarios: readonly Scenario[];
  /** Beside wire, which always runs. */
  readonly balancers: readonly Forwarder[];
  readonly rounds: number;
  readonly seconds: number;
  readonly warmUp: number;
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

/** Runs the plan. Each round gives every forwarder one turn in every scenario. */
export async function measure(rig: Rig, plan: Plan, progress: (step: string) => void): Promise<Result[]> {
  const groups: Lane[][] = [];
  for (const scenario of plan.scenarios) {
    progress(`Starting and checking ${scenario.name}`);
    const group = await rig.add(scenario, [wire, ...plan.balancers]);
    for (const lane of group) await lane.prepare(lane.forwarder === wire ? plan.warmUp / 10 : plan.warmUp);
    groups.push(group);
  }

  const timed = groups.map((group) => group.map((lane) => ({ lane, rounds: [] as Round[] })));
  for (let round = 0; round < plan.rounds; round++) {
    progress(`Round ${round + 1} of ${plan.rounds}`);
    for (const group of timed) {
      // Who goes first changes each round, so that a drift in speed favours nobody.
      for (const { lane, rounds } of round % 2 ? group.toReversed() : group) {
        rounds.push(await lane.time(plan.seconds));
      }
    }
  }

  progress('Checking every flow again');
  const rates = timed.map((group) => group.map(({ rounds }) => rounds.map(({ mpps }) => mpps)));
  const results: Result[] = [];
  for (const [row, group] of timed.entries()) {
    for (const [column, { lane, rounds }] of group.entries()) {
      const outcome = await lane.finish();
      const own = rates[row][column];
      results.push({
        scenario: lane.scenario.name,
        forwarder: lane.forwarder.name,
        rounds: own,
        mpps: spreadOf(own),
        ofWire: column > 0 ? ratioOf(own, rates[row][0]) : undefined,
        ofFirstBalancer: column > 1 ? ratioOf(own, rates[row][1]) : undefined,
        ofFirstScenario: column > 0 && row > 0 ? ratioOf(own, rates[0][column]) : undefined,
        generatorIdle: spreadOf(rounds.map(({ generatorIdle }) => generatorIdle)).median,
        ...outcome,
        bytesPerFlow: await bytesPerFlow(rig, lane, outcome, plan.warmUp),
      });
    }
  }
  return results;
}

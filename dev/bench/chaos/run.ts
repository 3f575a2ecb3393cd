// A seeded run. It deals faults from shuffled decks, of which the first has each kind once.
import { messageOf } from '../../../platform/errors.ts';
import { BACKENDS, Cluster } from './cluster.ts';
import { FAULTS, type Fault } from './faults.ts';
import { Load, type Tally } from './load.ts';
import { Oracle } from './oracle.ts';
import { Random } from './random.ts';
import { Scene } from './scene.ts';

export interface ChaosOptions {
  readonly seed: number;
  readonly faults: number;
  /** An empty folder, which the caller removes. */
  readonly folder: string;
  /** Hears of each fault and violation, and gets the balancers' logs. */
  readonly trace?: (line: string) => void;
}

export interface ChaosResult {
  /** By kind, the seconds from each fault until the cluster had recovered and every flow had answered. */
  readonly faults: Record<string, number[]>;
  /** How many struck during another. */
  readonly overlapping: number;
  readonly opened: number;
  readonly moved: number;
  readonly tally: Tally;
  readonly violations: readonly string[];
  readonly disturbances: readonly string[];
  /** Why the run ended early: a fault had no effect, or the cluster did not recover. */
  readonly failure: string | undefined;
}

function deal(random: Random, count: number): Fault[] {
  const quick = FAULTS.filter(({ isSlow }) => !isSlow);
  const dealt: Fault[] = [];
  while (dealt.length < count) dealt.push(...random.shuffled(FAULTS), ...random.shuffled(quick));
  return dealt.slice(0, count);
}

export async function runChaos(options: ChaosOptions): Promise<ChaosResult> {
  const { trace = () => {} } = options;
  const random = new Random(options.seed);
  const waiting = deal(random, options.faults);
  const weights = Object.fromEntries(BACKENDS.slice(0, 6).map((address) => [address, 1]));
  const cluster = await Cluster.start(options.folder, weights, trace);
  const { lab } = cluster;
  const oracle = new Oracle(
    lab.balancers.map(({ host }) => host.name),
    weights,
  );
  const load = new Load(lab, oracle, trace);
  const scene = new Scene(cluster, oracle, random, load);
  const faults: Record<string, number[]> = {};
  let overlapping = 0;

  /** Gives the milliseconds that it took. */
  async function strike(): Promise<number> {
    const fault = waiting.shift() as Fault;
    const victim = random.pick(lab.balancers.filter((one) => !scene.taken.has(one)));
    const began = performance.now();
    let inner = 0;
    scene.taken.add(victim);
    scene.striking.push(`fault ${options.faults - waiting.length} (${fault.name})`);
    trace(`${scene.striking.join(', with ')}, for ${victim.host.name}`);
    const meanwhile = async (): Promise<void> => {
      await scene.callRoll();
      const [next] = waiting;
      const fits = next && next !== fault && (cluster.store.isUp || !next.needsStore);
      if (!fits || scene.striking.length > 1 || random.below(2) === 0) return;
      overlapping++;
      inner = await strike();
    };
    await fault.run(scene, meanwhile, victim);
    await scene.callRoll();
    scene.striking.pop();
    scene.taken.delete(victim);
    const took = performance.now() - began;
    faults[fault.name] = [...(faults[fault.name] ?? []), (took - inner) / 1000];
    return took;
  }

  let failure: string | undefined;
  try {
    await scene.settle();
    await load.start();
    await scene.callRoll();
    while (waiting.length > 0) await strike();
  } catch (error) {
    failure = [...scene.striking, messageOf(error)].join(': ');
  } finally {
    await lab.close();
  }
  const { opened, moved, tally, violations } = load;
  return { faults, overlapping, opened, moved, tally, violations, disturbances: scene.disturbances, failure };
}

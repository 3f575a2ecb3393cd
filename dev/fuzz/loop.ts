// The worker's loop: mutate, run, and keep what reaches something new. A fault ends the worker.
import crypto from 'node:crypto';
import { syncBuiltinESMExports } from 'node:module';
import { parentPort, workerData } from 'node:worker_threads';
import { mutate, pick } from './mutate.ts';
import { probes } from './probes.ts';
import { SharedInput } from './shared-input.ts';
import { type Input, parseInput, type Target } from './target.ts';

export interface Bounds {
  readonly seed: number;
  /** It stops at whichever of these two comes first. */
  readonly seconds?: number;
  readonly executions?: number;
  /** Runs this alone: an input as `formatInput` gives it. */
  readonly input?: string;
}

export interface LoopResult {
  readonly corpus: number;
  /** By branch: 0 if it never ran. */
  readonly seen: Uint8Array;
}

/** Children of one parent run in a row, so that the comparisons last seen are about that parent's bytes. */
const CHILDREN = 8;

/** Takes chance out of the product too, which draws the secrets of its hash tables. */
function seedChance(seed: number): void {
  let state = seed;
  const next = (): number => {
    state = (state + 0x9e3779b9) | 0;
    const first = Math.imul(state ^ (state >>> 16), 0x85ebca6b);
    const second = Math.imul(first ^ (first >>> 13), 0xc2b2ae35);
    return (second ^ (second >>> 16)) >>> 0;
  };
  Math.random = () => next() / 2 ** 32;
  Object.assign(crypto, {
    randomFillSync(words: Int32Array) {
      words.set(words.map(next));
      return words;
    },
    randomInt: (first: number, end?: number) =>
      end === undefined ? next() % first : first + (next() % (end - first)),
  });
  syncBuiltinESMExports();
}

export async function loop(load: () => Promise<{ target: Target }>): Promise<void> {
  const { bounds, memory } = workerData as { bounds: Bounds; memory: SharedArrayBuffer };
  const { seconds = Infinity, executions = Infinity } = bounds;
  seedChance(bounds.seed);
  const { target } = await load();
  const running = new SharedInput(memory);
  const deadline = performance.now() + 1000 * seconds;
  const goesOn = (): boolean => running.executions < executions && performance.now() < deadline;
  const findsNew = async (input: Input): Promise<boolean> => {
    running.write(input);
    await target.run(input);
    return probes.collect();
  };

  const { seeds, fixed = [] } = target;
  const corpus = [...seeds];
  for (const input of bounds.input === undefined ? [...seeds, ...fixed] : [parseInput(bounds.input)])
    await findsNew(input);
  while (bounds.input === undefined && goesOn()) {
    // Seeds are short and whole, so they stay good parents however the corpus grows.
    const parent = pick(pick([seeds, corpus, corpus]));
    for (let child = 0; child < CHILDREN && goesOn(); child++) {
      const input = mutate(parent, corpus, target);
      if (await findsNew(input)) corpus.push(input);
    }
  }
  parentPort?.postMessage({ corpus: corpus.length, seen: probes.seen } satisfies LoopResult);
}

// Bundles a target with probes in the code that it covers, runs it in a worker, and watches for a hang.
import { randomUUID } from 'node:crypto';
import { readFileSync, rmSync } from 'node:fs';
import { join, relative } from 'node:path';
import { Worker } from 'node:worker_threads';
import { build } from 'esbuild';
import { packageRoot } from '../../platform/package-root.ts';
import { type Branch, Instrumenter } from './instrument.ts';
import type { Bounds, LoopResult } from './loop.ts';
import { SharedInput } from './shared-input.ts';
import type { Input } from './target.ts';

export interface Subject {
  /** The module that exports `target`, from this folder. */
  readonly module: string;
  /** The files whose branches guide the fuzzer, by their paths from the root. */
  readonly covers: RegExp;
  /** An execution that takes more CPU seconds than this has hung. */
  readonly patience?: number;
}

export interface Outcome {
  readonly executions: number;
  readonly cpuSeconds: number;
  readonly corpus: number;
  readonly branches: number;
  readonly missed: readonly Branch[];
}

/** A broken invariant, and the input that was running. */
export class Find extends Error {
  constructor(
    cause: Error,
    readonly input: Input,
    readonly execution: number,
  ) {
    super(cause.message, { cause });
  }
}

const FOLDER = join(packageRoot, 'dev/fuzz');
const HEAP_MEGABYTES = 1024;

async function bundle({ module, covers }: Subject, outfile: string): Promise<readonly Branch[]> {
  const instrumenter = new Instrumenter();
  await build({
    stdin: {
      contents: `import { loop } from './loop.ts'; await loop(() => import('./${module}'));`,
      resolveDir: FOLDER,
    },
    outfile,
    bundle: true,
    format: 'esm',
    platform: 'node',
    target: 'node20',
    packages: 'external',
    sourcemap: 'inline',
    logLevel: 'error',
    plugins: [
      {
        name: 'probes',
        setup: (bundler) =>
          bundler.onLoad({ filter: /\.ts$/ }, ({ path }) => {
            const file = relative(packageRoot, path);
            if (!covers.test(file)) return undefined;
            return { contents: instrumenter.instrument(file, readFileSync(path, 'utf8')), loader: 'ts' };
          }),
      },
    ],
  });
  return instrumenter.branches;
}

function cpuSeconds(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1e6;
}

/** It counts CPU time, which a busy machine does not stretch. A worker that waits for ever ends by itself. */
function watchForHang(running: SharedInput, patience: number, onHang: () => void): NodeJS.Timeout {
  let last = { executions: 0, at: 0 };
  return setInterval(() => {
    const { executions } = running;
    if (executions !== last.executions) last = { executions, at: cpuSeconds() };
    else if (executions > 0 && cpuSeconds() - last.at > patience) onHang();
  }, 100);
}

/** Rejects with a `Find` at the first fault. The same seed gives the same executions. */
export async function fuzz(subject: Subject, bounds: Bounds): Promise<Outcome> {
  const file = join(FOLDER, 'dist', `${randomUUID()}.js`);
  const branches = await bundle(subject, file);
  const running = new SharedInput();
  const began = cpuSeconds();
  const worker = new Worker(file, {
    workerData: { bounds, memory: running.memory },
    // Source maps are slow to load, so only a single input gets them.
    execArgv: bounds.input === undefined ? [] : ['--enable-source-maps'],
    resourceLimits: { maxOldGenerationSizeMb: HEAP_MEGABYTES },
  });
  let watch: NodeJS.Timeout | undefined;
  try {
    const { corpus, seen } = await new Promise<LoopResult>((resolve, reject) => {
      const fail = (cause: Error): void => reject(new Find(cause, running.read(), running.executions));
      watch = watchForHang(running, subject.patience ?? 5, () => fail(new Error('it hangs')));
      worker.on('message', resolve).on('error', fail);
      worker.on('exit', () => fail(new Error('it waits for something that never comes')));
    });
    const missed = branches.filter((_, branch) => seen[branch] === 0);
    const { executions } = running;
    return { executions, cpuSeconds: cpuSeconds() - began, corpus, branches: branches.length, missed };
  } finally {
    clearInterval(watch);
    await worker.terminate();
    rmSync(file);
  }
}

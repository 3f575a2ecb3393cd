// Plugins that the balancer under stress imports from its config.
import { GCProfiler, getHeapCodeStatistics, getHeapStatistics } from 'node:v8';
import { type Controller, definePlugin, z } from 'maglev-lb';
import { adminRoutes } from 'maglev-lb/plugins';

/** The main thread's, in bytes, after a full collection. */
export interface Heap {
  /** Without `code`. */
  readonly heap: number;
  /** V8 goes on compiling for as long as seldom-run functions grow warm. */
  readonly code: number;
  /** Buffers and native objects that the heap holds on to. */
  readonly external: number;
  /** Each packet thread's heap, garbage included: nothing forces a collection there. */
  readonly threads: readonly number[];
}

/** Serves at `path` what `combine` makes of one answer from each packet thread. */
function serve<Answer>(controller: Controller, path: string, combine: (answers: Answer[]) => object): void {
  let onAnswer = (_: Answer): void => {};
  controller.onMessage((message) => onAnswer(message as Answer));
  async function handle(): Promise<object> {
    const answers: Answer[] = [];
    await new Promise<void>((resolve) => {
      onAnswer = (answer) => {
        if (answers.push(answer) === controller.threads) resolve();
      };
      controller.send(0);
    });
    return combine(answers);
  }
  controller.hooks.start.tap(path, () => {
    const openapi = { summary: 'A gauge of the benchmark' };
    controller.find(adminRoutes)?.add({ method: 'GET', path, token: true, openapi, handle });
  });
}

/** Serves a `Heap` at /api/heap. Node needs --expose-gc. */
export const heapGauge = definePlugin({
  name: 'heap-gauge',
  control(controller) {
    serve(controller, '/api/heap', (threads: number[]): Heap => {
      (globalThis.gc as () => void)();
      const { heapUsed, external } = process.memoryUsage();
      const { code_and_metadata_size, bytecode_and_metadata_size } = getHeapCodeStatistics();
      const code = code_and_metadata_size + bytecode_and_metadata_size;
      return { heap: heapUsed - code, code, external, threads };
    });
  },
  forward(pipeline) {
    pipeline.onMessage(() => pipeline.send(getHeapStatistics().used_heap_size));
  },
});

/**
 * Serves at /api/pauses, once, the microseconds of every collection on a packet thread.
 *
 * Keep it out of runs that judge memory. A profiler takes some kilobytes for each collection, even after it is
 * stopped, until a full collection frees it. A packet thread may never have one.
 */
export const pauseGauge = definePlugin({
  name: 'pause-gauge',
  control(controller) {
    serve(controller, '/api/pauses', (threads: number[][]) => threads.flat());
  },
  forward(pipeline) {
    const profiler = new GCProfiler();
    profiler.start();
    pipeline.onMessage(() => pipeline.send(profiler.stop().statistics.map(({ cost }) => cost)));
  },
});

/** Wastes `steps` multiplications on each packet, so that one core can offer twice what the other carries. */
export const brake = definePlugin({
  name: 'brake',
  options: z.object({ steps: z.number() }),
  forward({ hooks }, { steps }) {
    const state = Int32Array.of(1);
    hooks.rx.tap('brake', ({ size }) => {
      let value = state[0];
      for (let left = size * steps; left > 0; left--) value = (Math.imul(value, 1103515245) + 12345) | 0;
      state[0] = value;
    });
  },
});

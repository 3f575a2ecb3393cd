// Plugins that the balancer under stress imports from its config.
import { GCProfiler, getHeapCodeStatistics, getHeapStatistics } from 'node:v8';
import { definePlugin, z } from 'maglev-lb';
import { adminRoutes } from 'maglev-lb/plugins';

/** The main thread's, in bytes, after a full collection. */
export interface Heap {
  /** Without `code`. */
  readonly heap: number;
  /** V8 goes on compiling for as long as seldom-run functions grow warm. */
  readonly code: number;
  /** Buffers and native objects that the heap holds on to. */
  readonly external: number;
  readonly threads: readonly ThreadHeap[];
}

interface ThreadHeap {
  /** Garbage included: nothing forces a collection on a packet thread. */
  readonly heap: number;
  /** The microseconds of each collection since the last request. Answering one allocates a little. */
  readonly pauses: readonly number[];
}

/** Serves a `Heap` at /api/heap. Node needs --expose-gc. */
export const heapGauge = definePlugin({
  name: 'heap-gauge',
  control(controller) {
    let onAnswer = (_: ThreadHeap): void => {};
    controller.onMessage((message) => onAnswer(message as ThreadHeap));
    async function handle(): Promise<Heap> {
      const threads: ThreadHeap[] = [];
      await new Promise<void>((resolve) => {
        onAnswer = (answer) => {
          if (threads.push(answer) === controller.threads) resolve();
        };
        controller.send(0);
      });
      (globalThis.gc as () => void)();
      const { heapUsed, external } = process.memoryUsage();
      const { code_and_metadata_size, bytecode_and_metadata_size } = getHeapCodeStatistics();
      const code = code_and_metadata_size + bytecode_and_metadata_size;
      return { heap: heapUsed - code, code, external, threads };
    }
    controller.hooks.start.tap('heap-gauge', () => {
      const openapi = { summary: "The threads' heaps" };
      controller.find(adminRoutes)?.add({ method: 'GET', path: '/api/heap', token: true, openapi, handle });
    });
  },
  forward(pipeline) {
    const profiler = new GCProfiler();
    profiler.start();
    pipeline.onMessage(() => {
      const pauses = profiler.stop().statistics.map(({ cost }) => cost);
      pipeline.send({ heap: getHeapStatistics().used_heap_size, pauses } satisfies ThreadHeap);
      profiler.start();
    });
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

import { join } from 'node:path';
import { setFlagsFromString } from 'node:v8';
import { Worker } from 'node:worker_threads';
import type { FromThread } from '../../core/forward/messages.ts';
import { Status } from '../../core/forward/thread-memory.ts';
import { messageOf, UserError } from '../../platform/errors.ts';
import { packageRoot } from '../../platform/package-root.ts';
import type { Threads } from '../control/threads.ts';
import type { PacketThreadData } from './packet-thread.ts';

const STOP_MILLISECONDS = 2000;

/** A stage is one loop over many small functions. V8's usual budgets would leave most of them as calls. */
const INLINING = [
  '--max-inlined-bytecode-size=2000',
  '--max-inlined-bytecode-size-cumulative=8000',
  '--max-inlined-bytecode-size-absolute=16000',
];

/** The packet threads of `maglev run`. */
export class Workers {
  private readonly workers: Worker[];
  private readonly exits: Promise<void>[];
  private stopping = false;

  /** `onDeath` hears of a thread that ends before `stop`. */
  constructor(
    private readonly threads: Threads,
    dataFor: (thread: number) => PacketThreadData,
    wake: (thread: number) => void,
    onDeath: (error: UserError) => void,
  ) {
    for (const flag of INLINING) setFlagsFromString(flag);
    const entry = join(packageRoot, 'dist', 'packet-thread.cjs');
    this.workers = threads.memory.map((_, thread) => new Worker(entry, { workerData: dataFor(thread) }));
    this.exits = this.workers.map((worker, thread) => {
      let cause = 'it gave no reason';
      worker.on('message', (message: FromThread) => {
        if (message.type === 'ended') ({ cause } = message);
        else threads.receive(thread, message);
      });
      worker.on('error', (error) => {
        cause = messageOf(error);
      });
      return new Promise((resolve) => {
        worker.on('exit', () => {
          const error = new UserError(`packet thread ${thread} ended: ${cause}`);
          threads.fail(error);
          if (!this.stopping) onDeath(error);
          resolve();
        });
      });
    });
    threads.deliver = (thread, message) => {
      if (this.workers[thread].threadId < 0) return;
      const { status } = threads.memory[thread];
      this.workers[thread].postMessage(message);
      Atomics.add(status, Status.mail, 1);
      Atomics.notify(status, Status.mail);
      wake(thread);
    };
  }

  /** Lets each thread finish its batch. One that hangs is ended. */
  async stop(): Promise<void> {
    this.stopping = true;
    this.threads.broadcast({ type: 'stop' });
    const timer = setTimeout(() => {
      for (const worker of this.workers) void worker.terminate();
    }, STOP_MILLISECONDS);
    await Promise.all(this.exits);
    clearTimeout(timer);
  }
}

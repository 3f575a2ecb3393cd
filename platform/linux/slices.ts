// Long work on the main thread, written as a generator that yields wherever it may pause.
import { setImmediate } from 'node:timers/promises';

export type Steps = Generator<void, void>;

const SLICE_MS = 3;

/** Runs the steps, and lets the event loop turn every few milliseconds. Returns the milliseconds worked. */
export async function inSlices(steps: Steps, isCancelled: () => boolean): Promise<number> {
  let worked = 0;
  while (!isCancelled()) {
    const start = performance.now();
    let done = false;
    while (!done && performance.now() - start < SLICE_MS) done = steps.next().done === true;
    worked += performance.now() - start;
    if (done) break;
    await setImmediate();
  }
  steps.return();
  return worked;
}

const RETRY_MS = 1000;

/** Work that is asked for again and again, and runs one at a time. Waiting does not keep the process alive. */
export class Task {
  #timer: NodeJS.Timeout | undefined;
  /** When the next run is due. */
  #due = Number.POSITIVE_INFINITY;
  #running = false;
  #closed = false;
  /** How long the last run kept the thread busy, in milliseconds. */
  cost = 0;

  /** After an error the work is tried again. */
  constructor(
    private readonly work: () => Steps,
    private readonly onError: (error: unknown) => void,
  ) {}

  /** Has a run start within the delay, or as soon after as the current one ends. */
  request(delayMs = 0): void {
    const due = performance.now() + delayMs;
    if (due >= this.#due) return;
    this.#due = due;
    this.#schedule();
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#timer);
  }

  #schedule(): void {
    if (this.#running || this.#closed || this.#due === Number.POSITIVE_INFINITY) return;
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#run(), Math.max(0, this.#due - performance.now())).unref();
  }

  async #run(): Promise<void> {
    this.#due = Number.POSITIVE_INFINITY;
    this.#running = true;
    try {
      this.cost = await inSlices(this.work(), () => this.#closed);
    } catch (error) {
      this.request(RETRY_MS);
      this.onError(error);
    }
    this.#running = false;
    this.#schedule();
  }
}

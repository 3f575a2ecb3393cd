import type { Controller } from '../../core/control/api.ts';
import { currentAuthor, runAs } from '../../core/user-code.ts';
import { messageOf } from '../../platform/errors.ts';
import type { Log } from '../../platform/log.ts';

const FIRST_RETRY_MILLISECONDS = 100;
const LONGEST_RETRY_MILLISECONDS = 5000;

/** Makes generations one at a time, merges the requests that wait, and tries again after one that fails. */
export class Rebuilds {
  failure: Controller['failedRebuild'];
  private queue: Promise<unknown> = Promise.resolve();
  private waiting: Promise<void> | undefined;
  private timer: NodeJS.Timeout | undefined;
  private retryDelay = FIRST_RETRY_MILLISECONDS;

  constructor(
    private readonly rebuild: () => Promise<void>,
    private readonly log: Log,
  ) {}

  enqueue<Result>(work: () => Promise<Result>): Promise<Result> {
    const result = runAs(undefined, () => this.queue.then(work));
    this.queue = result.catch(() => {});
    return result;
  }

  /** The promise may be ignored: a failure is logged here. */
  request(): Promise<void> {
    this.waiting ??= this.enqueue(async () => {
      this.waiting = undefined;
      await this.rebuild().catch((error: unknown) => this.fail(error));
    });
    return currentAuthor()?.holdsGeneration ? Promise.resolve() : this.waiting;
  }

  /** A generation serves. `dueAt` is when it needs another, by `performance.now()`. */
  succeeded(dueAt: number): void {
    if (this.failure) this.log.info('a new generation serves, so the changes that waited are applied');
    this.failure = undefined;
    this.retryDelay = FIRST_RETRY_MILLISECONDS;
    this.requestIn(dueAt - performance.now());
  }

  /** Resolves when no generation is being made or waits to be. */
  async settled(): Promise<void> {
    for (let seen: unknown; seen !== this.queue; await seen) seen = this.queue;
  }

  /** Says why no new generation is coming. */
  show(message: string): void {
    this.failure = { message, since: this.failure?.since ?? Date.now() };
  }

  private fail(error: unknown): never {
    const message = messageOf(error);
    if (message !== this.failure?.message)
      this.log.error(`the last generation goes on serving, and the change will be tried again: ${message}`);
    this.show(message);
    this.requestIn(this.retryDelay);
    this.retryDelay = Math.min(2 * this.retryDelay, LONGEST_RETRY_MILLISECONDS);
    throw error;
  }

  private requestIn(milliseconds: number): void {
    clearTimeout(this.timer);
    if (milliseconds < Infinity)
      this.timer = setTimeout(() => this.request(), Math.max(0, milliseconds) + 1).unref();
  }
}

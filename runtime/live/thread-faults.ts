// A packet thread never returns to its event loop, where Node would notice a rejected promise.
import { promiseHooks } from 'node:v8';
import type { FromThread } from '../../core/forward/messages.ts';
import type { Author } from '../../core/user-code.ts';
import { messageOf } from '../../platform/errors.ts';
import { catchFaults, exit } from './faults.ts';

/** Runs the waiting promise jobs, and reports the rejections. Node has no public way from inside a loop. */
const { _tickCallback: runJobs } = process as unknown as { _tickCallback(): void };

export class ThreadFaults {
  private readonly authors = new WeakMap<Promise<unknown>, Author | undefined>();
  private hasJobs = false;

  constructor(post: (message: FromThread) => void, thread: number) {
    catchFaults(
      {
        onUsersFault: (message) => post({ type: 'log', level: 'error', message, fields: { thread } }),
        onOwnFault(error) {
          post({ type: 'ended', cause: messageOf(error) });
          exit(1);
        },
        authorOf: (promise) => promise && this.authors.get(promise),
      },
      true,
    );
  }

  /** From now on, `onPromise` hears of each promise that is made. It costs nothing until one is. */
  watchPromises(runningAuthor: () => Author | undefined, onPromise: () => void): void {
    promiseHooks.onInit((promise) => {
      this.authors.set(promise, runningAuthor());
      this.hasJobs = true;
      onPromise();
    });
  }

  /** Call it between batches. */
  settle(): void {
    if (!this.hasJobs) return;
    this.hasJobs = false;
    runJobs();
  }
}

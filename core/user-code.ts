// Knows whose code is running, also in the timers and promises that it leaves behind.
import { AsyncLocalStorage } from 'node:async_hooks';

/** A plugin or a config script. */
export interface Author {
  /** As a message names it, such as `plugin "acl"`. */
  readonly name: string;
  /** Set while something waits for this code, and should fail with a fault that the code leaves uncaught. */
  onFault?: (error: unknown) => void;
  /** Set while a generation waits for this code, which therefore cannot wait for the next one. */
  holdsGeneration?: boolean;
}

const authors = new AsyncLocalStorage<Author | undefined>();

export function pluginAuthor(plugin: string): Author {
  return { name: `plugin "${plugin}"` };
}

/** With no author, it runs the core's own code on behalf of one. */
export function runAs<Result>(author: Author | undefined, code: () => Result): Result {
  return authors.run(author, code);
}

export function currentAuthor(): Author | undefined {
  return authors.getStore();
}

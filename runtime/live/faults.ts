// Keeps a config or a plugin from ending the process by accident.

import { type Author, currentAuthor } from '../../core/user-code.ts';
import { messageOf, UserError } from '../../platform/errors.ts';

/** A fault that goes on is told this seldom. */
const REPEAT_MILLISECONDS = 10_000;

export interface FaultHandlers {
  /** Users' code has left an error uncaught. The message names its author. */
  onUsersFault(message: string): void;
  /** An exception has come from no known author, so the state of the process is in doubt. */
  onOwnFault(error: unknown): void;
  /** Whose code runs, where the chain of timers and promises does not say. */
  authorOf?(promise: Promise<unknown> | undefined): Author | undefined;
}

/** The real `process.exit`. */
export const exit: (code?: number) => never = process.exit.bind(process);

let handlers: FaultHandlers;
const toldAt = new Map<string, number>();

/** Whether the stack has a frame of a config's bundle, which holds all of the user's code. */
function isFromBundle(error: unknown): boolean {
  return error instanceof Error && /\.bundle:\d+:\d+/.test(error.stack ?? '');
}

function take(error: unknown, promise?: Promise<unknown>): void {
  const author = handlers.authorOf?.(promise) ?? currentAuthor();
  if (author?.onFault) return void author.onFault(error);
  if (!author && !promise && !isFromBundle(error)) return void handlers.onOwnFault(error);
  const name = author?.name ?? (isFromBundle(error) ? 'the config or one of its plugins' : 'something');
  const what = `${name} left ${promise ? 'a promise rejected' : 'an error uncaught'}`;
  if (performance.now() - (toldAt.get(what) ?? -Infinity) < REPEAT_MILLISECONDS) return;
  toldAt.set(what, performance.now());
  handlers.onUsersFault(`${what}: ${messageOf(error)}`);
}

function refuseExit(code?: unknown): never {
  const error = new UserError(`it called process.exit(${code ?? ''}). Throw an error instead`);
  // It counts even if the caller catches this.
  currentAuthor()?.onFault?.(error);
  throw error;
}

/**
 * Takes over this thread's uncaught errors, and makes `process.exit` throw: always if `isServing`, and
 * otherwise in users' code. A later call replaces the handlers.
 */
export function catchFaults(given: FaultHandlers, isServing: boolean): void {
  if (!handlers) process.on('uncaughtException', (error) => take(error)).on('unhandledRejection', take);
  handlers = given;
  process.exit = (code) => (isServing || currentAuthor() ? refuseExit(code) : exit(code as number));
}

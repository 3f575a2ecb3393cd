// How a command ends when something goes wrong.

import { inspect } from 'node:util';
import { UserError } from '../platform/errors.ts';
import { complain } from '../platform/output.ts';
import { catchFaults, exit } from '../runtime/live/faults.ts';

/** A timer that a config has left must not keep a failed command alive for longer. */
const LINGER_MILLISECONDS = 1000;

export function fail(error: unknown): void {
  complain(error instanceof UserError ? error.message : inspect(error));
  process.exitCode = 1;
  setTimeout(exit, LINGER_MILLISECONDS, 1).unref();
}

/** `maglev run` replaces these handlers once it has something to keep serving. */
export function failOnStrayFaults(): void {
  catchFaults({ onUsersFault: (message) => fail(new UserError(message)), onOwnFault: fail }, false);
}

/** A fault that the user can mend. The command line prints its message and no stack trace. */
export class UserError extends Error {
  override name = 'UserError';
}

/** The text of anything thrown. */
export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** A fault that the user can mend. The command line prints its message and no stack trace. */
export class UserError extends Error {
  override name = 'UserError';
}

export function leadingZero(text: string): UserError {
  return new UserError(
    `${JSON.stringify(text)} has a leading zero, which some programs read as octal. Remove it`,
  );
}

/** The text of anything thrown. */
export function messageOf(error: unknown): string {
  try {
    return String(error instanceof Error ? error.message : error);
  } catch {
    // Such as an object with no prototype.
    return 'a value that has no text';
  }
}

/** An error from a plugin's code, under the plugin's name. */
export function pluginFault(plugin: string, error: unknown): UserError {
  return new UserError(`plugin "${plugin}": ${messageOf(error)}`, { cause: error });
}

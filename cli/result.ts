import { UserError } from '../platform/errors.ts';
import { showProblems } from '../plugins/admin/request.ts';
import { ConfigError } from '../runtime/config/problems.ts';
import { AdminError } from '../plugins/admin/commands/client.ts';
import { print, printJson } from '../platform/output.ts';

/** Prints a result for people or as JSON. With --json, a failure is one JSON value too, and is thrown on. */
export async function printResult<Result>(
  { json }: { readonly json?: boolean },
  pending: Promise<Result>,
  describe: (result: Result) => string,
): Promise<Result> {
  try {
    const result = await pending;
    print(json ? `${JSON.stringify(result)}\n` : describe(result));
    return result;
  } catch (error) {
    if (json && error instanceof UserError) {
      const own = error instanceof ConfigError ? showProblems(error.problems) : [];
      const problems = error instanceof AdminError ? error.problems : own;
      printJson({ error: error.message, problems });
    }
    throw error;
  }
}

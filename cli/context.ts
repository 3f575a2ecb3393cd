// What a plugin's command is given. The parts that are slow to load come when they are first used.
import type { z } from 'zod';
import type { CommandContext } from '../core/parts/commands.ts';
import { UserError } from '../platform/errors.ts';
import { complain, plainLog, print, printJson } from '../platform/output.ts';
import { fragment, sctp, tcp, udp } from '../platform/packets.ts';
import { ConfigError, formatPath } from '../runtime/config/problems.ts';

function readFlags<Schema extends z.ZodType>(schema: Schema, flags: object): z.output<Schema> {
  const result = schema.safeParse(flags);
  if (result.success) return result.data;
  const lines = result.error.issues.map(({ path, message }) => {
    if (path.length === 0) return message;
    const flag = String(path[0]).replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
    return `--${flag}: ${message}`;
  });
  throw new UserError(lines.join('\n'));
}

/** An error from the admin API has the balancer's problems, with their paths as text already. */
function problemsOf(error: UserError): unknown {
  if (!(error instanceof ConfigError)) return 'problems' in error ? error.problems : [];
  return error.problems.map(({ path, message }) => ({ path: formatPath(path), message }));
}

export function createContext(
  args: readonly string[],
  { json }: { readonly json?: unknown },
): CommandContext {
  return {
    args,
    readFlags,
    print,
    printJson,
    async printResult(pending, describe) {
      try {
        const result = await pending;
        if (json) printJson(result);
        else print(describe(result));
        return result;
      } catch (error) {
        if (json && error instanceof UserError)
          printJson({ error: error.message, problems: problemsOf(error) });
        throw error;
      }
    },
    complain,
    log: plainLog,
    findConfig: async () => (await import('../runtime/config/load.ts')).findConfigFile(),
    readConfig: async (path) => (await import('./config-file.ts')).readConfigFile(path),
    readData: async (path, advice) =>
      (await import('../runtime/config/data-file.ts')).readDataFile(path, advice),
    packets: { tcp, udp, sctp, fragment },
  };
}

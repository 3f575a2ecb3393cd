// Reads a command's flags with the schemas that configs and the admin API use.
import type { Command } from 'commander';
import type { z } from 'zod';
import { UserError } from '../platform/errors.ts';

/** Validates flags by their names in commander. An error names the flag as it is typed. */
export function readFlags<Schema extends z.ZodType>(schema: Schema, flags: object): z.output<Schema> {
  const result = schema.safeParse(flags);
  if (result.success) return result.data;
  const lines = result.error.issues.map(({ path, message }) => {
    const flag = String(path[0]).replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
    return `--${flag}: ${message}`;
  });
  throw new UserError(lines.join('\n'));
}

export type FlowFlags = Readonly<Partial<Record<'from' | 'sourcePort' | 'to' | 'port' | 'protocol', string>>>;

/** Adds the flags of `FlowFlags`. */
export function withFlowOptions(command: Command, help: { from: string; sourcePort: string }): Command {
  return command
    .requiredOption('--to <address>', "the VIP's address")
    .requiredOption('--port <port>', "the VIP's port")
    .option('--protocol <name>', 'tcp, udp or sctp (default: tcp)')
    .option('--from <address>', `the client's address (${help.from})`)
    .option('--source-port <port>', `the client's port (${help.sourcePort})`);
}

export function flowFlags({ from, sourcePort, to, port, protocol }: FlowFlags): FlowFlags {
  return { from, sourcePort, to, port, protocol };
}

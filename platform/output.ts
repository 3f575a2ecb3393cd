// Where commands write their text, so that nothing in a config or from the network can steer a terminal.
// A line break cannot be told from a name's here: pass a name through `columns`, `show` or `oneLine` first.
import { type Log, logTo } from './log.ts';
import { escapeLines, oneLine } from './wording.ts';

export function print(text: string): void {
  process.stdout.write(escapeLines(text));
}

/** The escapes are JSON's own, so a reader gets back the exact value. */
export function printJson(value: unknown): void {
  print(`${JSON.stringify(value)}\n`);
}

/** Writes to standard error, and ends the line. */
export function complain(message: string): void {
  process.stderr.write(`${escapeLines(message)}\n`);
}

/** The log of commands that run once: plain lines on standard error. */
export const plainLog: Log = logTo((level, message) => {
  if (level !== 'debug') complain(`${level === 'warn' ? 'warning' : level}: ${oneLine(message)}`);
});

import { accessSync, constants } from 'node:fs';
import pino from 'pino';
import { type Log, logTo } from '../platform/log.ts';
import { escapeLines, oneLine } from '../platform/wording.ts';

const LEVELS = ['debug', 'info', 'warn', 'error'];
/** Lines are dropped while this much waits for a slow reader. */
const MOST_WAITING = 2 ** 20;
const FLUSH_MILLISECONDS = 1000;

interface Stream {
  readonly _handle?: { setBlocking?(blocking: boolean): void };
}

function forPeople(line: string): string {
  const { time, level, msg, ...fields } = JSON.parse(line) as Record<string, unknown>;
  const details = Object.entries(fields).map(([key, value]) => ` ${key}=${JSON.stringify(value)}`);
  const text = `${String(time).slice(11, 19)} ${level} ${msg}${details.join('')}`;
  return `${oneLine(text)}\n`;
}

/** Node opens a terminal anew if it may. If not, it would spin on one that is paused and does not block. */
function canUnblock(): boolean {
  try {
    if (process.stderr.isTTY) accessSync('/proc/self/fd/2', constants.R_OK | constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

/** Writes to standard error. A reader that stalls or goes costs lines, and never the balancer. */
function createWriter(onResume: (lost: number) => void): (line: string) => void {
  const { stderr } = process;
  const handle = canUnblock() ? (stderr as Stream)._handle : undefined;
  let lost = 0;
  stderr.on('error', () => {});
  stderr.on('drain', () => {
    const count = lost;
    lost = 0;
    if (count > 0) onResume(count);
  });
  return (line) => {
    if (stderr.writableLength > MOST_WAITING) {
      lost++;
      return;
    }
    // Any process that shares the pipe or terminal can make it block, and starting esbuild for a reload does.
    handle?.setBlocking?.(false);
    stderr.write(stderr.isTTY ? forPeople(line) : escapeLines(line));
  };
}

/** Resolves when the log is written, or its reader has had time enough. */
export function flushLog(): Promise<void> {
  return new Promise((resolve) => {
    setTimeout(resolve, FLUSH_MILLISECONDS);
    process.stderr.write('', () => resolve());
  });
}

/** The log of a running balancer, on standard error: JSON lines, or plain ones on a terminal. */
export function createLog(): Log {
  const level = process.env.MAGLEV_LOG?.trim().toLowerCase() ?? '';
  const logger: pino.Logger = pino(
    {
      level: LEVELS.includes(level) ? level : 'info',
      base: undefined,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
    },
    {
      write: createWriter((lost) =>
        logger.warn({ lost }, 'log lines were dropped, as they were read too slowly'),
      ),
    },
  );
  return logTo((at, message, fields) => logger[at](fields ?? {}, message));
}

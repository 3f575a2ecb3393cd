import pino from 'pino';
import { type Log, logTo } from '../core/log.ts';

const LEVELS = ['debug', 'info', 'warn', 'error'];

function forPeople(line: string): void {
  const { time, level, msg, ...fields } = JSON.parse(line) as Record<string, unknown>;
  const details = Object.entries(fields).map(([key, value]) => ` ${key}=${JSON.stringify(value)}`);
  const text = `${String(time).slice(11, 19)} ${level} ${msg}${details.join('')}`;
  process.stderr.write(
    `${text.replace(/\p{Cc}/gu, (character) => JSON.stringify(character).slice(1, -1))}\n`,
  );
}

/** The log of a running balancer, on standard error: JSON lines, or plain ones on a terminal. */
export function createLog(): Log {
  const level = process.env.MAGLEV_LOG?.trim().toLowerCase() ?? '';
  const logger = pino(
    {
      level: LEVELS.includes(level) ? level : 'info',
      base: undefined,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
    },
    process.stderr.isTTY ? { write: forPeople } : process.stderr,
  );
  return logTo((at, message, fields) => logger[at](fields ?? {}, message));
}

import type { Finding } from '../../core/parts/doctor.ts';
import { escapeLines, oneLine } from '../../platform/wording.ts';

export type { Finding };

function finder(level: Finding['level']) {
  return (check: string, message: string, advice: string, ...commands: string[]): Finding => {
    return { check, level, message, advice, commands };
  };
}

export const warning = finder('warning');
export const failure = finder('failure');

export function ok(check: string, message: string): Finding {
  return { check, level: 'ok', message };
}

/** The problems, or else word that there are none. */
export function orOk(check: string, message: string, problems: readonly Finding[]): readonly Finding[] {
  return problems.length > 0 ? problems : [ok(check, message)];
}

/** The first few of a list that may be long. */
export function some(items: readonly string[]): string {
  return items.slice(0, 3).join(', ') + (items.length > 3 ? ` and ${items.length - 3} more` : '');
}

export function formatFindings(findings: readonly Finding[]): string {
  const width = Math.max(...findings.map(({ check }) => check.length));
  const indent = ' '.repeat(width + 11);
  const lines = findings.flatMap(({ check, level, message, advice, commands = [] }) => [
    `${(level === 'failure' ? 'FAILURE' : level).padEnd(7)}  ${check.padEnd(width)}  ${oneLine(message)}`,
    ...(advice
      ? [`${indent}${oneLine(advice)}${commands.length > 0 ? ':' : advice.endsWith('?') ? '' : '.'}`]
      : []),
    ...commands.map((command) => `${indent}  ${escapeLines(command)}`),
  ]);
  return `${lines.join('\n')}\n`;
}

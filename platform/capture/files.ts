import { type BigIntStats, fstatSync, statSync } from 'node:fs';
import { getSystemErrorMap } from 'node:util';
import { UserError } from '../errors.ts';

export function isStandardInput(path: string): boolean {
  return path === '-' || path === '/dev/stdin';
}

/** What a path leads to, if anything. `-` is standard input. */
export function statusOf(path: string): BigIntStats | undefined {
  try {
    return isStandardInput(path) ? fstatSync(0, { bigint: true }) : statSync(path, { bigint: true });
  } catch {
    return undefined;
  }
}

/** Whether two paths lead to one existing file, through symbolic links, hard links or standard input. */
export function sameFile(a: string, b: string): boolean {
  const [first, second] = [statusOf(a), statusOf(b)];
  return first !== undefined && first.dev === second?.dev && first.ino === second.ino;
}

const CAUSES = {
  read: {
    ENOENT: 'there is no such file. Check the path',
    EISDIR: 'it is a folder. Name a capture file',
  },
  write: {
    ENOENT: 'its folder does not exist. Create it, or choose another path',
    EISDIR: 'it is a folder. Name a file',
    ENOSPC: 'the disk is full. Free some space, or choose another path',
    EPIPE: 'its reader has gone',
  },
};

/** A failed system call as a `UserError`. Anything else comes back as it is. */
export function fileError(action: 'read' | 'write', path: string, error: unknown): unknown {
  const [code, text] = getSystemErrorMap().get((error as NodeJS.ErrnoException).errno ?? 0) ?? [];
  if (!code) return error;
  const causes: Partial<Record<string, string>> = CAUSES[action];
  return new UserError(`Cannot ${action} ${path}: ${causes[code] ?? text}`, { cause: error });
}

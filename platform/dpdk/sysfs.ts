// Reads the kernel's files, of which any may be absent.
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { basename } from 'node:path';

function orElse<Value>(fallback: Value, read: () => Value): Value {
  try {
    return read();
  } catch {
    return fallback;
  }
}

export function readText(path: string): string {
  return orElse('', () => readFileSync(path, 'utf8').trim());
}

export function listFolder(path: string): string[] {
  return orElse([], () => readdirSync(path).sort());
}

/** The last part of a symbolic link's target. */
export function linkedName(path: string): string | undefined {
  return orElse(undefined, () => basename(readlinkSync(path)));
}

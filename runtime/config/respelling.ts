// YAML and JSON read `1.10` as the number 1.1. Where text is wanted, that gives "1.1", which nobody wrote.
// Names are hashed, so that reading must stay. This file remembers what was written, for a warning.
import type { KeyPath, Report } from '../../core/config/model.ts';
import { show } from '../../platform/wording.ts';

/** A value or a key without quotes, whose text is no longer the one in the file. */
export interface Respelling {
  readonly path: KeyPath;
  readonly isKey: boolean;
  readonly written: string;
  readonly read: string;
}

export interface ParsedText {
  readonly data: unknown;
  readonly respellings: readonly Respelling[];
}

/** A parser notes no more than these, which bounds its memory. */
export const MOST_RESPELLINGS = 65_536;

/** For each list and object, what lies under each of its keys, with paths that start below that key. */
const known = new WeakMap<object, Map<string | number, Respelling[]>>();

function isContainer(value: unknown): value is Readonly<Record<string | number, unknown>> {
  return typeof value === 'object' && value !== null;
}

/** Gives the data, whose respellings the functions below then know. */
export function remember({ data, respellings }: ParsedText): unknown {
  for (const respelling of respellings) {
    let container = data;
    for (const [depth, key] of respelling.path.entries()) {
      if (!isContainer(container)) break;
      const byKey = known.get(container) ?? new Map<string | number, Respelling[]>();
      const below = { ...respelling, path: respelling.path.slice(depth + 1) };
      if (!byKey.get(key)?.push(below)) byKey.set(key, [below]);
      known.set(container, byKey);
      container = container[key];
    }
  }
  return data;
}

/** Whether a schema made text, or bytes from hex digits, of a value. It may have put that in a list of one. */
function isText(output: unknown): boolean {
  if (Array.isArray(output)) return output.length === 1 && isText(output[0]);
  return typeof output === 'string' || output instanceof Uint8Array;
}

function warn({ written, read }: Respelling, path: KeyPath, report: Partial<Report>): void {
  const advice = `Quote it: ${show(read)} changes nothing, and ${show(written)} is taken as written`;
  report.warn?.(path, `is written without quotes, so it is read as ${show(read)}. ${advice}`);
}

/** Warns if a key of `container`, which is at `path`, was respelled. */
export function warnOfKey(container: object, key: string, path: KeyPath, report: Partial<Report>): void {
  for (const one of known.get(container)?.get(key) ?? []) {
    if (one.isKey && one.path.length === 0) warn(one, [...path, key], report);
  }
}

/** Warns of what was respelled in or under `container[key]`, and is text in the schema's `output` for that. */
export function warnOfValue(
  container: object,
  key: string | number,
  output: unknown,
  path: KeyPath,
  report: Partial<Report>,
): void {
  for (const one of known.get(container)?.get(key) ?? []) {
    const made = one.path.reduce((value, step) => (isContainer(value) ? value[step] : undefined), output);
    if (one.isKey ? one.path.length > 0 : isText(made)) warn(one, [...path, key, ...one.path], report);
  }
}

/** `warnOfKey` and `warnOfValue` for all that a value holds. */
export function warnOfContents(
  value: unknown,
  output: unknown,
  path: KeyPath,
  report: Partial<Report>,
): void {
  if (!isContainer(value) || !isContainer(output)) return;
  for (const key of known.get(value)?.keys() ?? []) {
    warnOfKey(value, String(key), path, report);
    warnOfValue(value, key, output[key], path, report);
  }
}

// Validates a data file of a plugin's own, with the wording and the key paths of a config's errors.
import type { z } from 'zod';
import type { KeyPath, Problem, Report } from '../../core/config/model.ts';
import { Reading } from './problems.ts';
import { type Fields, type Located, readFields, readList, readNamed, readNames, readObject } from './read.ts';

/** Each method reports what is wrong and goes on, so that one bad value hides no other. */
export interface DataReader extends Report {
  readonly errors: readonly Problem[];
  object(value: unknown, path: KeyPath): Fields | undefined;
  /** Validates each field alone, and leaves the bad ones out. `others` are keys that the caller reads. */
  fields<Shape extends Record<string, z.ZodType>>(
    shape: Shape,
    fields: Fields,
    path: KeyPath,
    others?: readonly string[],
  ): { [Key in keyof Shape]?: z.output<Shape[Key]> };
  /** The entries of a list that may be left out. */
  list(value: unknown, path: KeyPath): readonly unknown[];
  /** The valid names in a list that may be left out. */
  names(value: unknown, path: KeyPath): Located<string>[];
  /** The entries of an object whose keys are names that the user chose. */
  named(value: unknown, path: KeyPath): Map<string, Located<unknown>>;
  /** Reports a reference to something that does not exist, and suggests the nearest name. */
  missing(path: KeyPath, kind: string, name: string, known: ReadonlyMap<string, unknown>): void;
  /** Throws at once if a count is past its limit. */
  limit(path: KeyPath, count: number, most: number, what: string, advice: string): void;
  /** Throws one error that lists all that were reported, if any were. */
  throwErrors(): void;
}

/** `file` starts each line of an error. */
export function dataReader(file: string): DataReader {
  const report = new Reading(file);
  return {
    errors: report.errors,
    error: (path, message) => report.error(path, message),
    warn: (path, message) => report.warn(path, message),
    object: (value, path) => readObject(value, path, report),
    fields: (shape, fields, path, others) => readFields(shape, fields, path, report, others),
    list: (value, path) => readList(value, path, report),
    names: (value, path) => readNames(value, path, report),
    named: (value, path) => readNamed(value, path, report),
    missing: (...args) => report.missing(...args),
    limit: (...args) => report.limit(...args),
    throwErrors: () => report.throwErrors(file),
  };
}

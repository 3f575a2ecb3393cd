// Runs schemas piece by piece, so that one bad value hides no other error.
import { z } from 'zod';
import { grouped, limits } from '../../core/config/limits.ts';
import type { KeyPath, Report } from '../../core/config/model.ts';
import { messageOf } from '../../platform/errors.ts';
import { choices, expected, show, suggestion } from '../../platform/wording.ts';
import { warnOfContents, warnOfKey, warnOfValue } from './respelling.ts';
import { strict } from './strict.ts';
import { schemas } from './values.ts';

type Issue = z.core.$ZodIssue;
type Errors = Pick<Report, 'error'>;
export type Fields = Readonly<Record<string, unknown>>;

export function isObject(value: unknown): value is Fields {
  return Object.prototype.toString.call(value) === '[object Object]';
}

const kinds: Readonly<Record<string, string>> = {
  array: 'a list',
  tuple: 'a list',
  object: 'an object',
  record: 'an object',
  string: 'text',
  boolean: 'true or false',
  int: 'a whole number',
};

/** Our wording for zod's commonest issues. A schema's own message comes before it. */
function describe(issue: z.core.$ZodRawIssue): string | undefined {
  if (issue.code === 'invalid_type')
    return expected(kinds[issue.expected] ?? `a ${issue.expected}`, issue.input);
  if (issue.code === 'invalid_value') return expected(choices(issue.values), issue.input);
  if (issue.code !== 'invalid_union') return undefined;
  if (issue.discriminator === undefined) return issue.errors.at(-1)?.[0]?.message;
  const values = (issue.inst as z.core.$ZodType)._zod.propValues?.[issue.discriminator] ?? [];
  return expected(choices([...values]), (issue.input as Fields)[issue.discriminator]);
}

/** Whether a union's option refused the value outright, so that the user cannot have meant it. */
function isOtherKind(issues: readonly Issue[]): boolean {
  return issues.some(
    (issue) =>
      issue.path.length === 0 &&
      (issue.code === 'invalid_union' ? issue.errors.every(isOtherKind) : /_(type|value)$/.test(issue.code)),
  );
}

function unknownKey(key: string, known: Iterable<string>): string {
  return `unknown key ${show(key)}. ${suggestion(key, known)}`;
}

function reportIssues(issues: readonly Issue[], base: KeyPath, report: Errors): void {
  for (const issue of issues) {
    const path = [...base, ...issue.path.map((step) => (typeof step === 'number' ? step : String(step)))];
    const meant = issue.code === 'invalid_union' ? issue.errors.filter((one) => !isOtherKind(one)) : [];
    if (meant.length > 0) {
      reportIssues(meant.sort((a, b) => a.length - b.length)[0], path, report);
    } else if (issue.code === 'custom' && issue.params?.knownKeys) {
      report.error(path, unknownKey(String(path.at(-1)), issue.params.knownKeys));
    } else {
      report.error(path, issue.message);
    }
  }
}

/** Validates a value. If it is wrong, reports why and returns undefined. */
export function attempt<Output>(
  schema: z.ZodType<Output>,
  value: unknown,
  path: KeyPath,
  report: Errors,
): { readonly data: Output } | undefined {
  let result: z.ZodSafeParseResult<Output>;
  try {
    result = z.safeParse(strict(schema), value, { error: describe });
  } catch (error) {
    // A plugin's own transform may throw.
    report.error(path, messageOf(error));
    return undefined;
  }
  if (!result.success) {
    reportIssues(result.error.issues, path, report);
    return undefined;
  }
  warnOfContents(value, result.data, path, report);
  return result;
}

/** `attempt` for one entry of the object or list at `path`. It can warn of a number that lacks its quotes. */
export function attemptEntry<Output>(
  schema: z.ZodType<Output>,
  container: Fields | readonly unknown[],
  key: string | number,
  path: KeyPath,
  report: Errors,
): { readonly data: Output } | undefined {
  const valid = attempt(schema, (container as Fields)[key], [...path, key], report);
  if (valid) warnOfValue(container, key, valid.data, path, report);
  return valid;
}

/** Reports a value that is not an object. */
export function readObject(value: unknown, path: KeyPath, report: Errors): Fields | undefined {
  if (isObject(value)) return value;
  report.error(path, expected('an object', value));
  return undefined;
}

/** Validates each field alone, and leaves the bad ones out. `others` are keys that the caller reads. */
export function readFields<Shape extends Record<string, z.ZodType>>(
  shape: Shape,
  fields: Fields,
  path: KeyPath,
  report: Errors,
  others: readonly string[] = [],
): { [Key in keyof Shape]?: z.output<Shape[Key]> } {
  for (const key of Object.keys(fields)) {
    if (Object.hasOwn(shape, key) || others.includes(key) || fields[key] === undefined) continue;
    report.error([...path, key], unknownKey(key, [...Object.keys(shape), ...others]));
  }
  const result: Record<string, unknown> = {};
  for (const key in shape) {
    const value = fields[key];
    if (Array.isArray(value) && value.length > limits.listLength) {
      report.error([...path, key], `past the limit of ${grouped(limits.listLength)} entries. List fewer`);
    } else if (value !== undefined || !(shape[key] instanceof z.ZodOptional)) {
      result[key] = attemptEntry(shape[key], fields, key, path, report)?.data;
    }
  }
  return result as { [Key in keyof Shape]?: z.output<Shape[Key]> };
}

/** A value, and where the user wrote it. */
export interface Located<Value> {
  readonly value: Value;
  readonly path: KeyPath;
}

/** The entries of a list that may be left out. */
export function readList(value: unknown, path: KeyPath, report: Errors): readonly unknown[] {
  if (Array.isArray(value)) return value;
  if (value !== undefined) report.error(path, expected('a list', value));
  return [];
}

/** The valid names in a list that may be left out. */
export function readNames(value: unknown, path: KeyPath, report: Errors): Located<string>[] {
  const names: Located<string>[] = [];
  const list = readList(value, path, report);
  for (const i of list.keys()) {
    const name = attemptEntry(schemas.name, list, i, path, report);
    if (name) names.push({ value: name.data, path: [...path, i] });
  }
  return names;
}

/** An object whose keys are names that the user chose. */
export function readNamed(value: unknown, path: KeyPath, report: Errors): Map<string, Located<unknown>> {
  const named = new Map<string, Located<unknown>>();
  const fields = readObject(value, path, report) ?? {};
  const prototype: unknown = Object.getPrototypeOf(fields);
  if (isObject(prototype) && Object.getPrototypeOf(prototype) !== null) {
    report.error(path, "must be a plain object. In a script, write the name __proto__ as ['__proto__']");
  }
  for (const key of Object.keys(fields)) {
    if (fields[key] === undefined) continue;
    const at = [...path, key];
    const name = attempt(schemas.name, key, at, report)?.data;
    if (name === undefined) continue;
    warnOfKey(fields, key, path, report);
    if (named.has(name)) report.error(at, `the name ${show(name)} is used twice. Rename one`);
    else named.set(name, { value: fields[key], path: at });
  }
  return named;
}

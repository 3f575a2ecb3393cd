// Schemas for single values. They read what people type: "80" for 80, " TCP " for "tcp".
import { z } from 'zod';
import { limits } from '../../core/config/limits.ts';
import { type Address, type Prefix, parseAddress, parsePrefix } from '../../platform/address.ts';
import { leadingZero, UserError } from '../../platform/errors.ts';
import { choices, expected, show } from '../../platform/wording.ts';

const longestText = 4096;

/**
 * A value that `read` makes from trimmed text. `read` returns undefined to refuse it as not `what`, or
 * throws a `UserError` to say more.
 */
export function scalar<Output, Input = string>(
  what: string,
  read: (text: string) => Output | undefined,
): z.ZodType<Output, Input> {
  return scalarIn(undefined, what, read);
}

/** A scalar whose JSON Schema allows only the given forms, which an editor then offers. */
function scalarIn<Output, Input>(
  forms: readonly z.core.JSONSchema.BaseSchema[] | undefined,
  what: string,
  read: (text: string) => Output | undefined,
): z.ZodType<Output, Input> {
  const written = z.union([z.string(), z.number(), z.boolean()], {
    error: (issue) => expected(what, issue.input),
  });
  const description = `${what[0]?.toUpperCase()}${what.slice(1)}.`;
  z.globalRegistry.add(written, { description, ...(forms && { anyOf: forms }) });
  const schema: z.ZodType = written.transform((input, context) => {
    const text = String(input).trim();
    let message: string | undefined;
    try {
      const value = text.length > longestText ? undefined : read(text);
      if (value !== undefined) return value;
    } catch (error) {
      if (!(error instanceof UserError)) throw error;
      message = error.message;
    }
    context.issues.push({ code: 'custom', input, message: message ?? expected(what, input) });
    return z.NEVER;
  });
  return schema as z.ZodType<Output, Input>;
}

export function readInteger(text: string, min: number, max: number): number | undefined {
  if (!/^[+-]?\d+$/.test(text)) return undefined;
  if (/^[+-]?0\d/.test(text)) throw leadingZero(text);
  const value = Number(text);
  return value >= min && value <= max ? value : undefined;
}

/** Text that is one of the words, in any letter case. */
export function anyCase(words: Iterable<string>): z.core.JSONSchema.BaseSchema {
  const spell = (letter: string): string =>
    /[a-z]/i.test(letter)
      ? `[${letter.toLowerCase()}${letter.toUpperCase()}]`
      : letter.replace(/[$()*+.?[\\\]^{|}]/, '\\$&');
  const pattern = [...words].map((word) => [...word].map(spell).join('')).join('|');
  return { type: 'string', pattern: `^\\s*(${pattern})\\s*$` };
}

function integerForms(minimum: number, maximum: number): z.core.JSONSchema.BaseSchema[] {
  return [
    { type: 'integer', minimum, maximum },
    { type: 'string', pattern: '^\\s*[+-]?\\d+\\s*$' },
  ];
}

function integer(min: number, max: number): z.ZodType<number, number | string> {
  return scalarIn(integerForms(min, max), `a whole number from ${min} to ${max}`, (text) =>
    readInteger(text, min, max),
  );
}

function oneOf<const Word extends string>(words: readonly Word[]): z.ZodType<Word, Word | Uppercase<Word>> {
  return scalarIn([{ enum: [...words] }, anyCase(words)], choices(words), (text) =>
    words.find((word) => word.toLowerCase() === text.toLowerCase()),
  );
}

/** One value or a list of them, read as a list. */
function oneOrMany<Output, Input>(
  item: z.ZodType<Output, Input>,
): z.ZodType<Output[], Input | readonly Input[]> {
  return z.union([z.array(item), item.transform((value) => [value])]);
}

const truths = new Map([
  ...['true', 'yes', 'on'].map((word) => [word, true] as const),
  ...['false', 'no', 'off'].map((word) => [word, false] as const),
]);

const millisecondsIn: Readonly<Record<string, number>> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };
/** Node's timers fire at once when given more. */
const longestDuration = 2 ** 31 - 1;

function readDuration(text: string): number | undefined {
  const [, amount, unit] = /^(\d+(?:\.\d+)?)\s*(ms|s|m|h)?$/.exec(text.toLowerCase()) ?? [];
  if (amount === undefined) return undefined;
  if (unit === undefined) throw new UserError(`${amount} has no unit. Write "${amount}ms" or "${amount}s"`);
  const milliseconds = Number((Number(amount) * millisecondsIn[unit]).toFixed(3));
  if (milliseconds > longestDuration) throw new UserError(`${show(text)} is too long. Use at most "596h"`);
  return milliseconds;
}

const duration = scalar<number>('a duration such as "500ms", "1s", "2m" or "1h"', readDuration);

function durationBetween(least: string, most: string): z.ZodType<number, string> {
  const [from, to] = [least, most].map((text) => duration.parse(text));
  return duration.refine((ms) => ms >= from && ms <= to, `must be from ${least} to ${most}`);
}

function readMac(text: string): Uint8Array | undefined {
  if (!/^([\da-f]{2}[:-]){5}[\da-f]{2}$|^([\da-f]{4}\.){2}[\da-f]{4}$/i.test(text)) return undefined;
  return Uint8Array.from(Buffer.from(text.replace(/[:.-]/g, ''), 'hex'));
}

function readUrl(text: string): string | undefined {
  // Logs and messages show a URL, so it must hold no secret.
  if (/[@?#]/.test(text)) throw new UserError('must have no user, password or query. Remove them');
  const host = /^https?:\/\/([^/:]*)/i.exec(text)?.[1];
  // URL would read 010.0.0.1 as 8.0.0.1, and 10.1 as 10.0.0.1.
  if (host && /^[\d.]+$/.test(host)) parseAddress(host);
  return host && URL.canParse(text) ? new URL(text).href.replace(/\/+$/, '') : undefined;
}

function readName(text: string): string | undefined {
  // Half a surrogate pair has no UTF-8 form, so it could be neither sorted nor hashed.
  if (text === '' || text.length > limits.nameLength || /\p{Cs}/u.test(text)) return undefined;
  // Editors save an accented letter as one character or as two.
  return text.normalize('NFC');
}

/** Schemas for a plugin's options and keys. `.prefault('1s')` gives one a default as a user would write it. */
export const schemas = {
  address: scalar<Address>('an IP address', parseAddress),
  /** A bare address is a prefix of full length. */
  prefix: scalar<Prefix>('an IP address or a prefix such as 192.0.2.0/24', parsePrefix),
  port: scalarIn<number, number | string>(integerForms(1, 65_535), 'a port from 1 to 65535', (text) =>
    readInteger(text, 1, 65_535),
  ),
  integer,
  boolean: scalarIn<boolean, boolean | 'true' | 'false'>(
    [{ type: 'boolean' }, anyCase(truths.keys())],
    'true or false',
    (text) => truths.get(text.toLowerCase()),
  ),
  /** Gives milliseconds. */
  duration,
  /** As `duration`, with bounds that are written as a user would, such as `'3s'` and `'10m'`. */
  durationBetween,
  mac: scalar<Uint8Array>('a MAC address such as 02:00:00:00:00:01', readMac),
  /** With no slash at its end. */
  url: scalar<string>('a URL that starts with http:// or https://', readUrl),
  oneOf,
  oneOrMany,
  scalar,
  name: scalar<string>(`a name of 1 to ${limits.nameLength} characters`, readName),
} as const;

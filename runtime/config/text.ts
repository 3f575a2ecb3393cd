import { once } from 'node:events';
import { join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { gunzipSync } from 'node:zlib';
import { limits } from '../../core/config/limits.ts';
import type { Problem } from '../../core/config/model.ts';
import { packageRoot } from '../../platform/package-root.ts';
import { checkSize, decodeText, PAST_SIZE_LIMIT } from './file.ts';
import { parseJson } from './json.ts';
import { ConfigError, fileError } from './problems.ts';
import { type ParsedText, remember } from './respelling.ts';
import { parseYaml } from './yaml.ts';

export type ConfigFormat = 'json' | 'yaml';

export type Parsed = ParsedText | { readonly file: string; readonly problems: readonly Problem[] };

/** A text of this size is parsed in less time than a thread takes to start. */
const SHORT_BYTES = 2 ** 19;

export function checkNotEmpty(text: string, file: string): void {
  if (!/\S/.test(text)) throw fileError(file, 'is empty. A config needs pools and vips');
}

function isGzip(input: string | Uint8Array): boolean {
  return input[0] === 0x1f && input[1] === 0x8b;
}

function unpack(bytes: Uint8Array, file: string): Uint8Array {
  try {
    return isGzip(bytes) ? gunzipSync(bytes, { maxOutputLength: limits.configBytes }) : bytes;
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    throw fileError(
      file,
      code === 'ERR_BUFFER_TOO_LARGE' ? `unpacks ${PAST_SIZE_LIMIT}` : `is damaged gzip data: ${message}`,
    );
  }
}

/** What `parseConfigText` does, with a result that can pass between threads. */
export function parseText(input: string | Uint8Array, format?: ConfigFormat, file = 'config'): ParsedText {
  checkSize(Buffer.byteLength(input), file);
  const text = decodeText(typeof input === 'string' ? Buffer.from(input) : unpack(input, file), file);
  checkNotEmpty(text, file);
  if (text.startsWith('```'))
    throw fileError(file, 'starts with a Markdown fence. Remove the lines of backticks', 1);
  const isJson = format ? format === 'json' : /^\s*[{[]/.test(text);
  return isJson ? parseJson(text, file) : parseYaml(text, file);
}

/**
 * Reads JSON or YAML, gzipped or not, as plain data: it opens no file and runs no code. Messages call it `file`. With no
 * `format`, text that starts with a bracket is JSON.
 */
export function parseConfigText(...args: Parameters<typeof parseText>): unknown {
  return remember(parseText(...args));
}

/** `parseConfigText` for a running balancer. A long text takes seconds, so it gets a thread of its own. */
export async function parseAside(...args: Parameters<typeof parseConfigText>): Promise<unknown> {
  const [input] = args;
  if (input.length <= SHORT_BYTES && !isGzip(input)) return parseConfigText(...args);
  const worker = new Worker(join(packageRoot, 'dist', 'text-thread.js'), { workerData: args });
  const [parsed] = (await once(worker, 'message')) as [Parsed];
  if ('data' in parsed) return remember(parsed);
  throw new ConfigError(parsed.file, parsed.problems);
}

// Finds and reads a small file that an option names: a token, a key or a certificate.
import { closeSync, constants, fstatSync, openSync, readSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { limits } from '../../core/config/limits.ts';
import { UserError } from '../../platform/errors.ts';
import { decodeText, reasonOf } from './file.ts';
import { Stillness } from './still-file.ts';

const POLL_MILLISECONDS = 10;

/** The options with the named ones made absolute. A relative path starts from the config file's folder. */
export function locateFiles<Name extends string, Options extends { readonly [Key in Name]?: string }>(
  config: { readonly file: string },
  options: Options,
  names: readonly Name[],
): Options {
  const located: Record<string, unknown> = {};
  for (const name of names) {
    const path = options[name];
    if (path !== undefined) located[name] = resolve(dirname(config.file), path);
  }
  return { ...options, ...located };
}

function sleep(milliseconds: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);
}

/** Reads to the end, or until the buffer is full. A pipe, as in `--token-file <(…)`, is waited for. */
function fill(descriptor: number, buffer: Buffer): Buffer {
  const isFile = fstatSync(descriptor).isFile();
  const deadline = performance.now() + 1000 * limits.pipeSeconds;
  for (let length = 0; ; ) {
    try {
      const count = readSync(descriptor, buffer, length, buffer.length - length, isFile ? length : null);
      length += count;
      if (count === 0 || length === buffer.length) return buffer.subarray(0, length);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EAGAIN' || performance.now() > deadline) throw error;
      sleep(POLL_MILLISECONDS);
    }
  }
}

/** Half a token would be taken for the whole. */
function fillWhenStill(descriptor: number, file: string): Buffer {
  const buffer = Buffer.alloc(limits.namedFileBytes + 1);
  const stillness = new Stillness(descriptor, file);
  for (;;) {
    const readAt = performance.now();
    const bytes = fill(descriptor, buffer);
    const wait = stillness.waitAfter(bytes, readAt);
    if (wait === 0) return bytes;
    sleep(wait);
  }
}

/** The file's text in UTF-8, however it was saved. `what` says in an error which file this is. */
export function readNamedFile(file: string, what: string): Buffer {
  const named = `the ${what} ${JSON.stringify(file)}`;
  let descriptor: number | undefined;
  let bytes: Buffer;
  try {
    // Otherwise a FIFO that nobody writes would never open.
    descriptor = openSync(file, constants.O_RDONLY | constants.O_NONBLOCK);
    bytes = fillWhenStill(descriptor, file);
  } catch (error) {
    if (error instanceof UserError) throw error;
    const cause = error as NodeJS.ErrnoException;
    if (cause.code === 'EAGAIN') throw new UserError(`${named} did not end within ${limits.pipeSeconds} s`);
    throw new UserError(`cannot read ${named}: ${reasonOf(cause)}`);
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
  if (bytes.length === 0) throw new UserError(`${named} is empty`);
  if (bytes.length > limits.namedFileBytes)
    throw new UserError(
      `${named} is past the limit of ${limits.namedFileBytes / 2 ** 20} MiB. Check its path`,
    );
  return Buffer.from(decodeText(bytes, file));
}

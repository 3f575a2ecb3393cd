// Reads a file only once it has stopped changing. The first half of a config is often a valid config.
import { fstatSync, type Stats } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { setTimeout } from 'node:timers/promises';
import { limits } from '../../core/config/limits.ts';
import { fileError } from './problems.ts';

/** How long after its last write a file counts as finished, in milliseconds. */
enum Quiet {
  usual = 200,
  /** Unlike JSON and scripts, YAML has no closing bracket whose absence would show a cut. */
  yaml = 400,
  /** The file looks cut, or its writer has been seen to pause and go on. */
  wary = 1000,
}

const MOST_SECONDS = 10;
const PIECE_BYTES = 2 ** 18;
const LINE_FEED = 0x0a;

function quietFor(file: string, bytes: Uint8Array): Quiet {
  if (bytes.length === 0) return Quiet.wary;
  if (!/\.ya?ml$/i.test(file)) return Quiet.usual;
  // In UTF-16, a zero may follow the line feed.
  return bytes.subarray(-2).includes(LINE_FEED) ? Quiet.yaml : Quiet.wary;
}

/** Judges one open file, from one reading of it to the next. */
export class Stillness {
  readonly #began = performance.now();
  #last: Stats | undefined;
  /** By our own clock, since the file's may be another machine's. */
  #writtenAt = 0;
  #hasChanged = false;

  constructor(
    private readonly descriptor: number,
    private readonly file: string,
  ) {}

  /**
   * How many milliseconds to wait before reading again, or 0 to take `bytes`. Their reading began at `readAt`,
   * by `performance.now()`. Throws if the file never rests.
   */
  waitAfter(bytes: Uint8Array, readAt: number): number {
    const status = fstatSync(this.descriptor);
    if (!status.isFile()) return 0;
    const now = performance.now();
    if (status.size !== this.#last?.size || status.mtimeMs !== this.#last.mtimeMs) {
      this.#hasChanged = this.#last !== undefined;
      // A file can be given a date in the future, but its ctime cannot.
      const age = this.#hasChanged ? 0 : Date.now() - Math.min(status.mtimeMs, status.ctimeMs);
      this.#writtenAt = now - Math.max(0, age);
      this.#last = status;
    }
    const stillAt = this.#writtenAt + (this.#hasChanged ? Quiet.wary : quietFor(this.file, bytes));
    if (readAt >= stillAt) return 0;
    if (this.#writtenAt - this.#began > 1000 * MOST_SECONDS) {
      const advice = 'Write it under another name, and then rename it into place';
      throw fileError(this.file, `is still being written after ${MOST_SECONDS} s. ${advice}`);
    }
    return Math.max(1, Math.ceil(stillAt - now));
  }
}

/** Reads to the end, or until it has more than any config may. */
async function readFromStart(handle: FileHandle): Promise<Buffer> {
  const pieces: Buffer[] = [];
  for (let position = 0; position <= limits.configBytes; ) {
    const piece = Buffer.allocUnsafe(PIECE_BYTES);
    const { bytesRead } = await handle.read(piece, 0, PIECE_BYTES, position);
    if (bytesRead === 0) break;
    pieces.push(piece.subarray(0, bytesRead));
    position += bytesRead;
  }
  return Buffer.concat(pieces);
}

async function readOpened(path: string, file: string): Promise<{ bytes: Buffer; wasReplaced: boolean }> {
  const handle = await open(path);
  try {
    const stillness = new Stillness(handle.fd, file);
    for (;;) {
      const readAt = performance.now();
      const bytes = await readFromStart(handle);
      const wait = stillness.waitAfter(bytes, readAt);
      if (wait === 0) return { bytes, wasReplaced: (await handle.stat()).nlink === 0 };
      await setTimeout(wait);
    }
  } finally {
    await handle.close();
  }
}

/** A file that has been still for a second is read at once. Messages call it `file`. */
export async function readWhenStill(path: string, file: string): Promise<Buffer> {
  const { bytes, wasReplaced } = await readOpened(path, file);
  // Its writer may have given it up half-way. One more try is all, or a stream of renames would hold us for good.
  return wasReplaced ? (await readOpened(path, file)).bytes : bytes;
}

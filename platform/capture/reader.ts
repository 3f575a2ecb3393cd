import { createReadStream } from 'node:fs';
import { UserError } from '../errors.ts';
import { fileError, isStandardInput, statusOf } from './files.ts';
import { CaptureFault, type CaptureRecord } from './format.ts';
import { gunzipIfNeeded } from './gunzip.ts';
import { CaptureParser } from './parser.ts';

/** An open capture. Iterate it once: each step gives the next packets, at least one, to keep if wanted. */
export interface Capture extends AsyncIterable<CaptureRecord[]> {
  /** The file's size in bytes. A pipe has none. */
  readonly size: number | undefined;
  /** How much of the file has been read, counted before unpacking. */
  readonly bytesRead: number;
  /** Closes a capture that is not iterated. An iteration closes it, however it ends. */
  close(): Promise<void>;
}

const CHUNK = 128 * 1024;

async function* chunksOf(path: string, progress: { bytesRead: number }): AsyncGenerator<Buffer> {
  const stream = isStandardInput(path) ? process.stdin : createReadStream(path, { highWaterMark: CHUNK });
  for await (const chunk of stream as AsyncIterable<Buffer>) {
    progress.bytesRead += chunk.length;
    yield chunk;
  }
}

/** The packets in a capture's bytes, which may be gzipped. A fault in them is a `UserError`. */
export async function* recordsOf(
  name: string,
  chunks: AsyncIterable<Buffer>,
): AsyncGenerator<CaptureRecord[]> {
  const parser = new CaptureParser();
  const records: CaptureRecord[] = [];
  try {
    for await (const chunk of gunzipIfNeeded(chunks)) {
      parser.push(chunk, records);
      if (records.length > 0) yield records.splice(0);
    }
    parser.end();
  } catch (error) {
    if (records.length > 0) yield records;
    if (!(error instanceof CaptureFault)) throw fileError('read', name, error);
    const { packets } = parser;
    const before = packets === 1 ? 'The packet before that was' : `The ${packets} packets before that were`;
    throw new UserError(`${name} ${error.message}${packets > 0 ? `. ${before} read` : ''}`);
  }
}

/**
 * Opens a pcap or pcapng, plain or gzipped, from a file, a pipe or `-` for standard input.
 *
 * A fault before the first packet rejects here, so a caller can leave its output untouched. After a later
 * fault, the iteration gives the packets before it and then throws. Both throw a `UserError`.
 */
export async function readCapture(path: string): Promise<Capture> {
  const status = statusOf(path);
  const progress = { size: status?.isFile() ? Number(status.size) : undefined, bytesRead: 0 };
  const name = isStandardInput(path) ? 'Standard input' : path;
  const rest = recordsOf(name, chunksOf(path, progress));
  const first = await rest.next();
  const close = async (): Promise<void> => void (await rest.return(undefined));
  return Object.assign(progress, {
    close,
    async *[Symbol.asyncIterator](): AsyncGenerator<CaptureRecord[]> {
      try {
        if (!first.done) yield first.value;
        yield* rest;
      } finally {
        await close();
      }
    },
  });
}

import { createGunzip } from 'node:zlib';
import { CaptureFault, damaged } from './format.ts';

const GZIP_MAGIC = 0x1f8b;
/** Deflate expands at most about 1,000 times, so a slice unpacks to at most about 16 MB. */
const SLICE = 16 * 1024;

/** Unpacks gzip by hand, because a piped stream that fails throws away what it has unpacked but not delivered. */
class Unpacker {
  private readonly stream = createGunzip();
  private output: Buffer[] = [];
  private error: NodeJS.ErrnoException | undefined;
  private wake = (): void => {};

  constructor() {
    this.stream.on('data', (chunk: Buffer) => this.output.push(chunk));
    this.stream.on('error', (error) => {
      this.error = error;
    });
    this.stream.on('close', () => this.wake());
  }

  /** Yields what a slice unpacks to, or with no slice, the rest. */
  async *unpack(slice?: Buffer): AsyncGenerator<Buffer> {
    await new Promise<void>((resolve) => {
      this.wake = resolve;
      if (this.stream.closed) resolve();
      else if (slice) this.stream.write(slice, (error) => error || resolve());
      else this.stream.end();
    });
    yield* this.output.splice(0);
    if (this.error?.code === 'Z_BUF_ERROR') throw new CaptureFault('is cut off: its gzip data ends early');
    if (this.error) throw damaged(`its gzip data is bad (${this.error.message})`);
  }

  close(): void {
    this.stream.destroy();
  }
}

/** The same chunks, or their unpacked contents if they are gzip. */
export async function* gunzipIfNeeded(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let start: Buffer | undefined = Buffer.alloc(0);
  let unpacker: Unpacker | undefined;
  try {
    for await (let chunk of chunks) {
      if (start) {
        chunk = start = Buffer.concat([start, chunk]);
        if (start.length < 2) continue;
        if (start.readUInt16BE(0) === GZIP_MAGIC) unpacker = new Unpacker();
        start = undefined;
      }
      if (!unpacker) yield chunk;
      else
        for (let at = 0; at < chunk.length; at += SLICE)
          yield* unpacker.unpack(chunk.subarray(at, at + SLICE));
    }
    if (start) yield start;
    if (unpacker) yield* unpacker.unpack();
  } finally {
    unpacker?.close();
  }
}

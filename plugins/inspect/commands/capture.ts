import { once } from 'node:events';
import { createWriteStream } from 'node:fs';
import type { Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { type CommandContext, fileError, oneLine, UserError } from 'maglev-lb';
import { type AdminFlags, connectAdmin } from '../../admin/index.ts';
import { captureSchema } from '../capture.ts';
import { Block, closingComment } from '../pcapng.ts';

type Filters = Partial<Record<'vip' | 'drop' | 'count' | 'duration' | 'snapLength', string>>;
interface CaptureOptions extends AdminFlags, Filters {
  readonly out: string;
  readonly passed?: boolean;
}

interface Progress {
  packets: number;
  /** The balancer's own account, which ends a whole capture. */
  summary?: string;
}

/** Gives whole blocks alone, so that a capture that is cut short still opens. */
async function* wholeBlocks(input: AsyncIterable<Buffer>, progress: Progress): AsyncGenerator<Buffer> {
  let pending = Buffer.alloc(0);
  try {
    for await (const chunk of input) {
      pending = Buffer.concat([pending, chunk]);
      let at = 0;
      while (at + 8 <= pending.length) {
        const end = at + pending.readUInt32LE(at + 4);
        if (end > pending.length) break;
        if (end <= at) return;
        if (pending.readUInt32LE(at) === Block.packet) progress.packets++;
        if (pending.readUInt32LE(at) === Block.statistics)
          progress.summary = closingComment(pending.subarray(at));
        at = end;
      }
      yield pending.subarray(0, at);
      pending = pending.subarray(at);
    }
  } catch {
    // The connection has ended early, which the missing summary shows.
  }
}

async function openOutput(path: string): Promise<Writable> {
  if (path === '-') return process.stdout;
  // Packets can hold secrets.
  const file = createWriteStream(path, { mode: 0o600 });
  await once(file, 'open');
  return file;
}

export async function run(context: CommandContext, options: CaptureOptions): Promise<void> {
  const { out, vip, drop, count, duration, snapLength, passed } = options;
  const query = { vip, drop, count, duration, snapLength, passed: passed ? 'true' : undefined };
  const wanted = context.readFlags(captureSchema, query);
  if (out === '-' && process.stdout.isTTY)
    throw new UserError('a capture is binary. Pipe it into "tshark -r -", or give --out a file');

  const client = await connectAdmin(context, options);
  // The file is opened last, so that a refused capture leaves an old one alone.
  const response = await client.stream('GET', '/api/capture', { query, timeout: wanted.duration + 10_000 });
  const progress: Progress = { packets: 0 };
  let isStopped = false;
  const stop = (): void => {
    isStopped = true;
    response.destroy();
  };
  process.once('SIGINT', stop).once('SIGTERM', stop);
  try {
    const output = await openOutput(out);
    context.complain(`Capturing up to ${wanted.count} frames, for up to ${wanted.duration / 1000} s`);
    await pipeline(wholeBlocks(response, progress), output);
  } catch (error) {
    stop();
    if ((error as NodeJS.ErrnoException).code !== 'EPIPE') throw fileError('write', out, error);
  }
  if (progress.summary === undefined && !isStopped)
    throw new UserError(
      `the balancer ended the capture early. The first ${progress.packets} frames are written`,
    );
  context.complain(oneLine(progress.summary ?? `${progress.packets} captured`));
}

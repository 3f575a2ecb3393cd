// Runs native/flood.c on the router's end of the link.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Readable } from 'node:stream';
import { UserError } from '../../../platform/errors.ts';
import { compileNative } from '../../../platform/linux/compile.ts';
import { BALANCER_MAC, GENERATOR_MAC, type Stand } from './stand.ts';
import type { Frame } from './traffic.ts';

export interface Returns {
  /** Frames that the balancer sent to `GENERATOR_MAC`. */
  readonly returned: number;
  /** Times that a watched flow changed its backend. */
  readonly moved: number;
  /** Each watched flow's last backend, as a number; 0 if none of its packets came back. */
  readonly backends: readonly number[];
}

export interface Offer {
  /** The time that it took to send every frame. */
  readonly seconds: number;
  /** Stops listening. */
  finish(): Promise<Returns>;
}

const MACS = Buffer.from(`${BALANCER_MAC}${GENERATOR_MAC}`.replaceAll(':', ''), 'hex');

/** Sends `count` frames, going round the list. */
export async function offer(
  stand: Stand,
  frames: readonly Frame[],
  rate: number,
  count: number,
): Promise<Offer> {
  const path = join(stand.folder, 'frames');
  const records = frames.flatMap(({ bytes, varies }) => [
    new Uint8Array(Uint16Array.of(bytes.length, Number(varies)).buffer),
    MACS,
    bytes.subarray(MACS.length),
  ]);
  writeFileSync(path, Buffer.concat(records));
  const program = compileNative({
    name: 'bench-flood',
    folder: 'dev/bench/native',
    sources: ['flood.c'],
    kind: 'program',
  });
  const command = ['taskset', '-c', `${stand.cpus.generator}`, program, path, `${rate}`, `${count}`];
  const child = stand.router.spawn(command, { stdio: ['pipe', 'pipe', 'inherit'] });
  const lines = createInterface(child.stdout as Readable)[Symbol.asyncIterator]();
  async function reply<Reply>(): Promise<Reply> {
    const { done, value } = await lines.next();
    if (done) throw new UserError('The generator ended early');
    return JSON.parse(value);
  }
  const { seconds } = await reply<{ seconds: number }>();
  return {
    seconds,
    finish() {
      child.stdin?.end();
      return reply();
    },
  };
}

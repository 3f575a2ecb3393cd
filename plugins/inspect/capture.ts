// The controller's half of a capture: turns the packet threads' records into a pcapng stream.
import type { Writable } from 'node:stream';
import { setImmediate, setTimeout } from 'node:timers/promises';
import { type Controller, NONE, schemas, UserError, z } from 'maglev-lb';
import { type AdminRoute, HttpError, openApiParametersOf } from '../admin/index.ts';
import { ANY_DROP, LONGEST_FRAME, type Order } from './capture-thread.ts';
import { describeJourney, type GenerationNames } from './journey.ts';
import { closingBlock, openingBlocks, packetBlock } from './pcapng.ts';
import { keptBytes, RecordRing, RecordWord } from './record.ts';

export const captureSchema = z.strictObject({
  vip: schemas.name.optional().describe('Only the packets of this VIP'),
  drop: schemas.name.optional().describe('Only packets dropped for this reason, or for `any`'),
  passed: schemas.boolean.default(false).describe("Also the frames that are left to the host's kernel"),
  count: schemas.integer(1, 1_000_000).default(100).describe('Stop after this many: 100 by default'),
  duration: schemas.duration
    .refine((ms) => ms > 0 && ms <= 3_600_000, 'use 1ms to 1h')
    .prefault('30s')
    .describe('Stop after this long: 30s by default'),
  snapLength: schemas
    .integer(14, LONGEST_FRAME)
    .default(LONGEST_FRAME)
    .describe('Keep at most this many bytes of a frame'),
});
type Wanted = z.output<typeof captureSchema>;

const POLL_MILLISECONDS = 5;
/** Records that are taken from one ring before timers and sockets get a turn. */
const SLICE = 64;
/** These are counted when the pipeline is done with a frame. */
const UNSEEN_REASONS = ['tx-full', 'still-held'];

export class Capturer {
  private readonly rings: RecordRing[];
  private captures = 0;
  private isBusy = false;

  constructor(
    private readonly controller: Controller,
    private readonly names: GenerationNames,
    memory: readonly Int32Array[],
  ) {
    this.rings = memory.map((each) => new RecordRing(each));
  }

  /** Calls `open` once the request is known to be good, and writes to its stream until a bound is reached. */
  async run(wanted: Wanted, open: () => Writable, signal: AbortSignal): Promise<void> {
    const { snapLength, passed } = wanted;
    const filter = { vip: this.vipId(wanted.vip), reasons: this.reasonsFor(wanted.drop), passed };
    if (this.isBusy) throw new HttpError(409, 'another capture is running. Wait for it, or stop it');
    const order: Order = { tag: ++this.captures, snapLength, ...filter };
    const before = this.missed();
    const output = open();
    let written: number;
    let unread = 0;
    this.isBusy = true;
    this.controller.send(order);
    try {
      output.write(openingBlocks(snapLength));
      written = await this.pump(order.tag, wanted, output, signal);
    } finally {
      this.controller.send(null);
      for (const ring of this.rings) unread += ring.clear();
      this.isBusy = false;
    }
    const [lost, skipped] = this.missed().map((count, n) => count - before[n]);
    // What was still in the rings when time ran out is lost too.
    const missing = lost + (written < wanted.count ? unread : 0);
    const summary = `${written} captured, ${missing} lost to a slow reader, ${skipped} not looked at`;
    if (!signal.aborted) output.write(closingBlock(Date.now(), summary));
  }

  private async pump(tag: number, wanted: Wanted, output: Writable, signal: AbortSignal): Promise<number> {
    const deadline = performance.now() + wanted.duration;
    let written = 0;
    while (written < wanted.count && !signal.aborted) {
      // What came in time is still written, for as long as the reader keeps up.
      const isLate = performance.now() >= deadline;
      if (isLate) this.controller.send(null);
      const blocks: Buffer[] = [];
      // While the reader is behind, the rings fill, and the packet threads count what they lose.
      for (const [thread, ring] of output.writableNeedDrain ? [] : this.rings.entries()) {
        for (let taken = 0; taken < SLICE && written + blocks.length < wanted.count; taken++) {
          const record = ring.shift();
          if (!record) break;
          if (record[RecordWord.tag] === tag) blocks.push(this.blockOf(record, thread));
        }
      }
      written += blocks.length;
      if (blocks.length > 0) output.write(Buffer.concat(blocks));
      else if (isLate) break;
      await (blocks.length > 0 ? setImmediate() : setTimeout(POLL_MILLISECONDS));
    }
    return written;
  }

  private blockOf(record: Int32Array, thread: number): Buffer {
    const comment = `${describeJourney(this.names.journey(record, thread))} (thread ${thread})`;
    const time = 1000 * record[RecordWord.seconds] + record[RecordWord.milliseconds];
    return packetBlock(time, keptBytes(record), record[RecordWord.length], comment);
  }

  private missed(): number[] {
    const own = this.controller.counters().filter(({ plugin }) => plugin === 'inspect');
    const total = (counter: string): number =>
      own.find(({ name }) => name === counter)?.values.reduce((a, b) => a + b) ?? 0;
    return [total('capture-lost'), total('capture-skipped')];
  }

  private vipId(name: string | undefined): number {
    if (name === undefined) return NONE;
    const vip = this.names.build?.vips.find(({ config }) => config.name === name);
    if (vip) return vip.id;
    throw new UserError(`this balancer has no VIP named ${JSON.stringify(name)}. maglev status lists them`);
  }

  private reasonsFor(given: string | undefined): number[] | undefined {
    if (given === undefined) return undefined;
    const wanted = given.toLowerCase();
    if (wanted === 'any') return this.rings.map(() => ANY_DROP);
    if (UNSEEN_REASONS.includes(wanted))
      throw new UserError(`a capture cannot see ${wanted}, which comes after the pipeline. Use the counters`);
    const counters = this.controller.counters();
    const numbers = counters.map((_, index) => index + 1);
    const reasons = this.rings.map(
      (_, thread) =>
        numbers.find((n) => this.controller.dropReasonOf(thread, n)?.name.toLowerCase() === wanted) ?? 0,
    );
    if (reasons.some((reason) => reason > 0)) return reasons;
    const known = counters.flatMap(({ kind, name }) => (kind === 'drop' ? name : [])).sort();
    throw new UserError(
      `no drop reason is named ${JSON.stringify(given)}. Use any, or one of ${known.join(', ')}`,
    );
  }
}

export function captureRoute(capturer: Capturer): AdminRoute {
  const type = 'application/x-pcapng';
  return {
    method: 'GET',
    path: '/api/capture',
    token: true,
    openapi: {
      summary: 'Frames as they are received, each with its verdict as a comment',
      parameters: openApiParametersOf(captureSchema),
      responses: {
        200: { description: 'A pcapng stream.', content: { [type]: {} } },
        409: { description: 'Another capture is running.' },
      },
    },
    handle: (request) =>
      capturer.run(request.query(captureSchema), () => request.stream(type), request.signal),
  };
}

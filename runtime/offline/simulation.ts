import { type Link, offlineLink } from '../../core/control/link.ts';
import { Flag, NONE } from '../../core/forward/constants.ts';
import { Forwarder } from '../../core/forward/forwarder.ts';
import type { FromThread } from '../../core/forward/messages.ts';
import { tagsOf } from '../../core/forward/vlan.ts';
import { BURST, Handed, Header, RING_CAPACITY } from '../../platform/dpdk/exchange.ts';
import { HeaderBytes } from '../../platform/wire.ts';
import type { Definitions } from '../config/layers.ts';
import type { Resolved } from '../config/resolve.ts';
import type { Control } from '../control/control.ts';
import { threadPlugins } from '../control/prepare.ts';
import { MemoryPool } from './memory-pool.ts';

export interface Arrival {
  readonly frame: Uint8Array;
}

/** Takes a frame that was sent. Its bytes are good until it returns. A new packet has no `origin`. */
export type Output<Input> = (frame: Buffer, origin: Input | undefined) => void;

interface Waiting {
  readonly buffer: number;
  readonly offset: number;
  readonly length: number;
  readonly flags: number;
}

/** The real pipeline over a port in memory: every packet thread takes its turn on the calling thread. */
export class Simulation<Input extends Arrival = Arrival> {
  /** Empty until the start. */
  readonly forwarders: Forwarder[] = [];
  /** What arrived in each buffer that is in use. */
  readonly origins = new Map<number, Input>();
  /** Threads that take no turns, so that the rings to them fill. */
  readonly paused = new Set<number>();
  /** Milliseconds since the start. */
  time = 0;
  /** A thread has sent the controller a message, which it has yet to hear. */
  hasMail = false;

  private readonly rings: Waiting[][];

  constructor(
    private readonly control: Control,
    private readonly output: Output<Input>,
    readonly pool = new MemoryPool(control.threads.count),
  ) {
    this.rings = control.threads.memory.map(() => []);
  }

  async start(link: Link = offlineLink()): Promise<void> {
    const { threads, config, services } = this.control;
    const shared = new Map(config.plugins.map(({ definition }) => [definition.name, definition]));
    const evaluate = services.get(threadPlugins.name) as Resolved['pluginsForThread'];
    for (let thread = 0; thread < threads.count; thread++)
      this.forwarders.push(this.createForwarder(thread, evaluate ? await evaluate(shared) : shared));
    threads.deliver = (thread, message) => this.forwarders[thread].receive(structuredClone(message));
    await this.control.start(link);
  }

  /** Receives frames on a thread's queue, in bursts, and runs every thread until all are idle. */
  receive(arrivals: readonly Input[], thread = 0): void {
    for (let at = 0; at < arrivals.length; at += BURST) {
      this.turn(thread, arrivals.slice(at, at + BURST));
      this.runHandovers();
    }
  }

  /** Gives every thread a turn, in which it sees the time. */
  tick(): void {
    for (const thread of this.forwarders.keys()) if (!this.paused.has(thread)) this.turn(thread, []);
    this.runHandovers();
  }

  /** Drops what plugins still hold. */
  stop(): void {
    this.control.close();
    this.paused.clear();
    this.runHandovers();
    for (const forwarder of this.forwarders) {
      forwarder.receive({ type: 'stop' });
      this.flush(forwarder);
    }
  }

  private createForwarder(thread: number, definitions: Definitions): Forwarder {
    const { threads, setups, config } = this.control;
    const post = (message: FromThread): void => {
      const copy = structuredClone(message);
      if (copy.type !== 'plugin') {
        threads.receive(thread, copy);
        return;
      }
      this.hasMail = true;
      // A listener must not run in the middle of a batch.
      queueMicrotask(() => {
        this.hasMail = false;
        threads.receive(thread, copy);
      });
    };
    return new Forwarder({
      thread,
      threads: threads.count,
      pool: this.pool,
      hasKernel: false,
      tags: tagsOf(config.port),
      memory: threads.memory[thread],
      plugins: structuredClone(setups),
      definitions,
      post,
    });
  }

  private runHandovers(): void {
    const hasWork = (ring: Waiting[], thread: number): boolean => ring.length > 0 && !this.paused.has(thread);
    for (let thread = this.rings.findIndex(hasWork); thread >= 0; thread = this.rings.findIndex(hasWork)) {
      this.turn(thread, []);
    }
  }

  private turn(thread: number, arrivals: readonly Input[]): void {
    const forwarder = this.forwarders[thread];
    const { batch } = forwarder;
    const { header } = batch;
    const packets = [
      ...arrivals.map((arrival) => this.load(arrival)),
      ...this.rings[thread].splice(0, BURST),
    ];
    packets.forEach((packet, i) => {
      batch.buffer[i] = packet.buffer;
      batch.offset[i] = packet.offset;
      batch.length[i] = packet.length;
      batch.flags[i] = packet.flags;
    });
    this.rings.forEach((ring, to) => {
      batch.room[to] = to === thread ? 0 : RING_CAPACITY - ring.length;
    });
    header[Header.size] = packets.length;
    header[Header.received] = arrivals.length;
    header[Header.seconds] = Math.min(this.time / 1000, 2 ** 31 - 1);
    header[Header.milliseconds] = this.time;
    forwarder.process();
    this.flush(forwarder);
  }

  private load(arrival: Input): Waiting {
    const { pool } = this;
    const buffer = pool.allocate();
    if (buffer === NONE) throw new Error('the packet pool is empty');
    const length = Math.min(arrival.frame.length, pool.bufferBytes - pool.headroom);
    const offset = buffer + pool.headroom;
    const isCut = length < arrival.frame.length;
    pool.bytes.set(isCut ? arrival.frame.subarray(0, length) : arrival.frame, offset);
    this.origins.set(buffer, arrival);
    return { buffer, offset, length, flags: isCut ? Flag.oversize : 0 };
  }

  /** Does what a port does with a finished batch. */
  private flush(forwarder: Forwarder): void {
    const { header, buffer, offset, length, freed, handed } = forwarder.batch;
    const [toSend, toFree, toHandOver] = [
      header[Header.toSend],
      header[Header.toFree],
      header[Header.toHandOver],
    ];
    header.fill(0);
    for (let i = 0; i < toSend; i++) {
      const isValid = length[i] >= HeaderBytes.ethernet && this.pool.holds(buffer[i], offset[i], length[i]);
      if (isValid)
        this.output(this.pool.bytes.subarray(offset[i], offset[i] + length[i]), this.origins.get(buffer[i]));
      header[isValid ? Header.sent : Header.invalid]++;
      this.free(buffer[i]);
    }
    for (let i = 0; i < toFree; i++) this.free(freed[i]);
    for (let at = 0; at < toHandOver * Handed.words; at += Handed.words) {
      const packet = {
        buffer: handed[at + Handed.buffer],
        offset: handed[at + Handed.offset],
        length: handed[at + Handed.length],
        flags: handed[at + Handed.flags],
      };
      if (this.pool.holds(packet.buffer, packet.offset, packet.length)) {
        this.rings[handed[at + Handed.thread]].push(packet);
      } else {
        header[Header.invalid]++;
        this.free(packet.buffer);
      }
    }
    forwarder.count();
    header.fill(0);
  }

  private free(buffer: number): void {
    this.origins.delete(buffer);
    this.pool.free(buffer);
  }
}

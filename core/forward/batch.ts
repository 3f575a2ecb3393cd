import {
  BATCH_CAPACITY,
  type Exchange,
  Handed,
  Header,
  HOLD_CAPACITY,
  type PacketPool,
  TO_KERNEL,
} from '../../platform/dpdk/exchange.ts';
import { HeaderBytes } from '../../platform/wire.ts';
import type { Batch, DropReason } from './api.ts';
import { Flag, NONE, Verdict } from './constants.ts';
import type { Cell, Counters } from './counters.ts';
import type { ActiveGeneration } from './generation.ts';
import type { KernelLimit } from './kernel-limit.ts';

// Every column has three ranges of rows: the batch, frames that wait for `tx`, and held packets.
const WAITING_ROWS = BATCH_CAPACITY;
const HELD_ROWS = 2 * BATCH_CAPACITY;
const ROWS = HELD_ROWS + HOLD_CAPACITY;
const LONGEST_HEADERS = HeaderBytes.ethernet + HeaderBytes.ipv6 + HeaderBytes.gre;

export class PacketBatch implements Batch, Exchange {
  size = 0;
  longest = 0;
  /** Every flag that a packet of this pass has had. */
  seen = 0;
  /** The packets are the thread's own test frames: they are not counted, and none may outlast the pass. */
  isTest = false;

  readonly bytes: Uint8Array;
  readonly view: DataView;
  /** Headers that start further into a buffer than this could end outside it. */
  readonly mostHeadroom: number;

  private readonly columns: Int32Array[] = [];
  private readonly pluginColumns: Int32Array[] = [];
  readonly buffer = this.addColumn();
  readonly offset = this.addColumn();
  readonly length = this.addColumn();
  readonly flags = this.addColumn();
  readonly network = this.addColumn();
  readonly transport = this.addColumn();
  readonly ipLength = this.addColumn();
  readonly family = this.addColumn();
  readonly protocol = this.addColumn();
  readonly sourcePort = this.addColumn();
  readonly destinationPort = this.addColumn();
  readonly tcpFlags = this.addColumn();
  readonly vip = this.addColumn();
  readonly backend = this.addColumn();
  readonly tunnelBytes = this.addColumn();
  readonly source = new Int32Array(4 * ROWS);
  readonly destination = new Int32Array(4 * ROWS);
  readonly verdict = new Int32Array(ROWS);

  readonly header = new Int32Array(Header.words);
  readonly freed = new Int32Array(BATCH_CAPACITY + HOLD_CAPACITY);
  readonly handed = new Int32Array(Handed.words * BATCH_CAPACITY);
  readonly room: Int32Array;

  /** Packets that have entered this pass. Its cap keeps every list above within its length. */
  private entered = BATCH_CAPACITY;
  private removed = 0;
  private waiting = 0;
  private readonly spareTickets = Int32Array.from({ length: HOLD_CAPACITY }, (_, i) => HOLD_CAPACITY - 1 - i);
  private spare = HOLD_CAPACITY;
  private readonly ticketInUse = new Uint8Array(HOLD_CAPACITY);

  private readonly counts: Float64Array;
  private readonly isDropReason: Uint8Array;
  private readonly emitted: Cell;
  private readonly passed: Cell;
  private readonly held: Cell;

  constructor(
    private readonly pool: PacketPool,
    counters: Counters,
    threads: number,
    private readonly hasKernel: boolean,
    private readonly onDiscard: (row: number) => void,
    private readonly tap?: KernelLimit,
  ) {
    this.bytes = new Uint8Array(pool.memory);
    this.view = new DataView(pool.memory);
    this.room = new Int32Array(threads);
    this.mostHeadroom = pool.bufferBytes - LONGEST_HEADERS;
    this.counts = counters.values;
    this.isDropReason = counters.isDropReason;
    this.emitted = counters.cell('core', 'counter', 'emitted', 'Packets that plugins made');
    this.passed = counters.cell('core', 'counter', 'passed', "Packets left to the host's kernel");
    this.held = counters.cell('core', 'gauge', 'held', 'Packets that plugins hold');
  }

  any(flags: number): boolean {
    return (this.seen & flags) !== 0;
  }

  flag(i: number, flags: number): void {
    this.checkIndex(i);
    this.flags[i] |= flags;
    this.seen |= flags;
  }

  headroom(i: number): number {
    return this.offset[i] - this.buffer[i];
  }

  tailroom(i: number): number {
    return this.pool.bufferBytes - this.headroom(i) - this.length[i];
  }

  select(i: number, backend: number): void {
    this.checkIndex(i);
    if ((backend | 0) !== backend) throw new TypeError(`${backend} is not a backend's id`);
    if (this.backend[i] === NONE) this.backend[i] = backend;
  }

  drop(i: number, reason: DropReason): void {
    this.checkReason(reason);
    if (!this.remove(i, reason)) return;
    if (!this.isTest) this.counts[reason] += 1;
    this.free(i);
  }

  pass(i: number, reason: DropReason): void {
    const { tap } = this;
    this.checkReason(reason);
    if (!this.hasKernel || this.isTest) {
      this.drop(i, reason);
    } else if (tap !== undefined && !tap.admits(reason)) {
      this.drop(i, tap.exceeded);
    } else if (this.remove(i, Verdict.passed)) {
      this.passed.add(1);
      // Without a TAP interface, the kernel has its own copy of the frame.
      if (tap === undefined) this.free(i);
      else this.hand(i, TO_KERNEL);
    }
  }

  send(i: number): void {
    if (this.remove(i, Verdict.sent)) this.copyRow(i, WAITING_ROWS + this.waiting++);
  }

  emit(length: number): number {
    const { pool } = this;
    if (!Number.isInteger(length)) throw new TypeError(`${length} is not a frame's length`);
    const fits = length > 0 && length <= pool.bufferBytes - pool.headroom;
    if (!fits || this.entered === BATCH_CAPACITY) return NONE;
    const buffer = pool.allocate();
    if (buffer === NONE) return NONE;
    const i = this.size++;
    this.entered++;
    for (let c = 0; c < this.columns.length; c++) this.columns[c][i] = 0;
    this.buffer[i] = buffer;
    this.offset[i] = buffer + pool.headroom;
    this.length[i] = length;
    this.vip[i] = NONE;
    this.backend[i] = NONE;
    this.tunnelBytes[i] = HeaderBytes.gre;
    if (!this.isTest) this.emitted.add(1);
    return i;
  }

  hold(i: number): number {
    if (this.spare === 0 || this.isTest || !this.remove(i, Verdict.held)) return NONE;
    const ticket = this.spareTickets[--this.spare];
    this.ticketInUse[ticket] = 1;
    this.copyRow(i, HELD_ROWS + ticket);
    this.held.add(1);
    return ticket;
  }

  resume(ticket: number): number {
    if (this.entered === BATCH_CAPACITY || this.isTest) return NONE;
    const row = this.redeem(ticket);
    const i = this.size++;
    this.entered++;
    this.copyRow(row, i);
    this.seen |= this.flags[i];
    this.longest = Math.max(this.longest, this.ipLength[i]);
    return i;
  }

  discard(ticket: number, reason: DropReason): void {
    this.checkReason(reason);
    const row = this.redeem(ticket);
    this.free(row);
    this.counts[reason] += 1;
    this.verdict[row] = reason;
    this.onDiscard(row);
  }

  handOver(i: number, thread: number): boolean {
    if (!(this.room[thread] > 0) || this.isTest || !this.remove(i, Verdict.handedOver)) return false;
    this.room[thread]--;
    this.hand(i, thread);
    return true;
  }

  checkIndex(i: number): void {
    if ((i | 0) !== i || i < 0 || i >= this.size)
      throw new RangeError(`no packet ${i} in a batch of ${this.size}`);
  }

  addPluginColumn(): Int32Array {
    const column = this.addColumn();
    this.pluginColumns.push(column);
    return column;
  }

  /** Starts a pass over the packets that the port has put in the first rows. */
  begin(size: number): void {
    this.size = size;
    this.entered = size;
    this.seen = 0;
    this.longest = 0;
    for (let c = 0; c < this.pluginColumns.length; c++) this.pluginColumns[c].fill(0, 0, size);
  }

  /** Closes the gaps that removed packets left. */
  settle(): void {
    if (this.removed === 0) return;
    const { verdict, size } = this;
    let kept = 0;
    for (let i = 0; i < size; i++) {
      if (verdict[i] !== Verdict.live) verdict[i] = Verdict.live;
      else if (kept++ !== i) this.copyRow(i, kept - 1);
    }
    this.size = kept;
    this.removed = 0;
  }

  /** Brings back the frames that `send` took out. */
  rejoin(): void {
    for (let w = 0; w < this.waiting; w++) this.copyRow(WAITING_ROWS + w, this.size++);
    this.waiting = 0;
  }

  /** Gives what is left to the port, at the next exchange. */
  end(): void {
    this.header[Header.toSend] = this.size;
    this.size = 0;
    this.entered = BATCH_CAPACITY;
  }

  /** Frees test frames. */
  clear(): void {
    while (this.size > 0) this.free(--this.size);
  }

  dropAll(reason: DropReason): void {
    for (let i = 0; i < this.size; i++) this.drop(i, reason);
  }

  discardHeld(reason: DropReason): void {
    for (let ticket = 0; ticket < HOLD_CAPACITY; ticket++) {
      if (this.ticketInUse[ticket] === 1) this.discard(ticket, reason);
    }
  }

  /** Takes from held packets the VIPs and backends that have gone, before their ids can pass to others. */
  reviseHeld(generation: ActiveGeneration): void {
    if (this.spare === HOLD_CAPACITY) return;
    for (let row = HELD_ROWS; row < ROWS; row++) {
      if (!generation.hasVip(this.vip[row])) this.vip[row] = NONE;
      if (!(generation.identityOf(this.backend[row]) > 0)) this.backend[row] = NONE;
    }
  }

  private addColumn(): Int32Array {
    const column = new Int32Array(ROWS);
    this.columns.push(column);
    return column;
  }

  private checkReason(reason: number): void {
    if (this.isDropReason[reason] !== 1) {
      throw new TypeError('a drop needs a reason from pipeline.dropReason(name)');
    }
  }

  /** Returns false if the packet has left already. */
  private remove(i: number, verdict: number): boolean {
    this.checkIndex(i);
    if (this.verdict[i] !== Verdict.live) return false;
    this.verdict[i] = verdict;
    this.removed++;
    return true;
  }

  private hand(i: number, thread: number): void {
    const { handed } = this;
    const at = Handed.words * this.header[Header.toHandOver]++;
    handed[at + Handed.thread] = thread;
    handed[at + Handed.buffer] = this.buffer[i];
    handed[at + Handed.offset] = this.offset[i];
    handed[at + Handed.length] = this.length[i];
    handed[at + Handed.flags] = this.flags[i] | Flag.handedOver;
  }

  private free(row: number): void {
    this.freed[this.header[Header.toFree]++] = this.buffer[row];
  }

  /** Returns the ticket's row, which is good until the next `hold`. */
  private redeem(ticket: number): number {
    if (this.ticketInUse[ticket] !== 1) throw new RangeError(`ticket ${ticket} holds no packet`);
    this.ticketInUse[ticket] = 0;
    this.spareTickets[this.spare++] = ticket;
    this.held.add(-1);
    return HELD_ROWS + ticket;
  }

  private copyRow(from: number, to: number): void {
    const { columns, source, destination } = this;
    for (let c = 0; c < columns.length; c++) columns[c][to] = columns[c][from];
    for (let word = 0; word < 4; word++) {
      source[4 * to + word] = source[4 * from + word];
      destination[4 * to + word] = destination[4 * from + word];
    }
  }
}

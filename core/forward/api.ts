// What a plugin's `forward` half sees.

import type { Log } from '../../platform/log.ts';
import type { Key } from '../key.ts';
import type { Standing } from './constants.ts';

declare const dropReason: unique symbol;
export type DropReason = number & { readonly [dropReason]: true };

/**
 * Packets as columns: packet `i` is entry `i` of each. The arrays never change, so a plugin may keep them.
 * A packet that a tap drops, passes, holds, sends or hands over is gone when that tap returns, and the
 * rest close up in order.
 */
export interface Batch {
  readonly size: number;
  /** All packet memory. Every offset below is an index into it. */
  readonly bytes: Uint8Array;
  readonly view: DataView;

  /** Where the frame starts. */
  readonly offset: Int32Array;
  /** The length of the frame. */
  readonly length: Int32Array;
  /** Where the IP header starts. */
  readonly network: Int32Array;
  /** Where the transport header starts; in a later fragment, the data. */
  readonly transport: Int32Array;
  /** The length of the IP packet, without link padding. */
  readonly ipLength: Int32Array;
  /** 4 or 6. */
  readonly family: Int32Array;
  /** The IP protocol number, past any extension headers. */
  readonly protocol: Int32Array;
  /** Four big-endian words a packet, from `4 * i`. IPv4 uses the first, and the rest mean nothing. */
  readonly source: Int32Array;
  readonly destination: Int32Array;
  /** 0 in a packet that has none. */
  readonly sourcePort: Int32Array;
  readonly destinationPort: Int32Array;
  /** 0 unless the packet is TCP. */
  readonly tcpFlags: Int32Array;
  /** Bits of `Flag`. Set them with `flag`. */
  readonly flags: Int32Array;
  /** A VIP's id, or `NONE`. */
  readonly vip: Int32Array;
  /** A backend's id, or `NONE`. */
  readonly backend: Int32Array;
  /** Bytes between the outer IP header and the packet: 4 for GRE, or `NO_TUNNEL`. */
  readonly tunnelBytes: Int32Array;
  /** What the running tap has done with the packet: a `Verdict`, or a drop reason. Only read it. */
  readonly verdict: Int32Array;

  /** No packet that was parsed in this pass has a greater `ipLength`. */
  readonly longest: number;
  /** False if no packet has any of these flags, so that a tap can skip its loop. */
  any(flags: number): boolean;
  flag(i: number, flags: number): void;
  /** Free bytes before the frame. */
  headroom(i: number): number;
  /** Free bytes after the frame. */
  tailroom(i: number): number;

  /** Sets the backend, unless an earlier tap has. */
  select(i: number, backend: number): void;
  drop(i: number, reason: DropReason): void;
  /** Leaves the packet to the host's kernel. Where the port has none, it is dropped under `reason`. */
  pass(i: number, reason: DropReason): void;
  /** The frame is complete: it skips to the `tx` hook. */
  send(i: number): void;
  /**
   * Adds a packet at the end of the batch, for this tap and later ones. Its frame has `length` bytes of
   * stale content: write them all, then call `pipeline.parse`. Returns its index, or `NONE` without room.
   */
  emit(length: number): number;
  /** Takes the packet out, columns and all. Returns a ticket, or `NONE` without room. */
  hold(i: number): number;
  /**
   * Puts a held packet at the end of the batch. Returns its index, or `NONE` if it must stay held. A VIP or
   * backend that has gone meanwhile is `NONE`.
   */
  resume(ticket: number): number;
  /** Drops a held packet. */
  discard(ticket: number, reason: DropReason): void;
  /**
   * Moves the frame and its flags to another packet thread, where it starts again at `rx`. Returns false,
   * and keeps the packet, if the ring to that thread is full.
   */
  handOver(i: number, thread: number): boolean;
}

/** The immutable state that packets are forwarded by. Do not keep one past the next `generation` hook. */
export interface Generation {
  readonly number: number;
  readonly hashSeed: number;
  /** The largest IP packet that may leave. */
  readonly mtu: number;
  /** The same for the backend with the narrowest route. `pipeline.innerMtu` has each packet's own. */
  readonly leastMtu: number;
  /** What a plugin's `build` tap has set. */
  get<Value>(key: Key<Value>): Value | undefined;
  /** A positive number to remember a backend by. Unlike an id, it does not pass to another backend. */
  identityOf(backend: number): number;
  /**
   * Writes a backend's address from `words[at]`, as `batch.source` holds one: a word for IPv4, and four for IPv6.
   * Returns the family, or `NONE` if this generation does not have that backend.
   */
  backendAddress(backend: number, words: Int32Array, at: number): number;
  /** The id for an identity, or `NONE` if this generation does not have that backend. */
  backendOf(identity: number): number;
  standing(vip: number, identity: number): Standing;
  /** The id for an identity whose standing is `active`, or `NONE`. */
  activeBackend(vip: number, identity: number): number;
}

/** Time since the forwarder started, read once a batch. In `replay` it follows the capture. */
export interface Clock {
  readonly seconds: number;
  /** It wraps at 32 bits, so compare with `(later - earlier) | 0`. */
  readonly milliseconds: number;
}

export interface Counter {
  add(amount: number): void;
}

/** A counter with a separate count for each set of label values. */
export interface LabelledCounter<Label extends string = string> {
  /**
   * The count for these values. It allocates, so call it in `forward` or in a `generation` tap, and keep the
   * result. A thread has room for 4,096 sets. Later ones share a count whose labels are all `(other)`.
   */
  with(labels: Readonly<Record<Label, string>>): Counter;
}

export interface Gauge {
  set(value: number): void;
}

/** A synchronous tapable hook. Taps run by stage, then in the order of their plugins. */
export interface Hook<Argument> {
  tap(options: string | { name: string; stage?: number }, fn: (argument: Argument) => void): void;
}

export interface PipelineHooks {
  readonly rx: Hook<Batch>;
  readonly classify: Hook<Batch>;
  readonly select: Hook<Batch>;
  readonly encap: Hook<Batch>;
  readonly tx: Hook<Batch>;
  /** The thread has switched, between batches. It fires before the first packet too. */
  readonly generation: Hook<Generation>;
  /** About every 10 ms, also when idle. It runs before `rx`, where packets that it emits begin. */
  readonly tick: Hook<Clock>;
}

/**
 * Sees rows `first` up to `end` of the columns: at each `Moment`, after each tap while the packets that it
 * removed are still there, and when a tap discards a held packet. `controller.tapOf` names the tap.
 * It must change nothing. One that throws is turned off.
 */
export type Observer = (tap: number, first: number, end: number) => void;

export type Switch = (on: boolean) => void;

/** Taps and declarations are taken only while `forward` runs. */
export interface Pipeline {
  readonly hooks: PipelineHooks;
  /** The batch that every hook gets. */
  readonly batch: Batch;
  readonly generation: Generation;
  readonly clock: Clock;
  /** From 0. */
  readonly thread: number;
  readonly threads: number;
  /** It allocates, so do not call it for each packet. */
  readonly log: Log;

  /** Declares why packets are dropped. Plugins that use one name share its count. */
  dropReason(name: string, help?: string): DropReason;
  counter(name: string, help?: string): Counter;
  labelledCounter<Label extends string>(
    name: string,
    labels: readonly Label[],
    help?: string,
  ): LabelledCounter<Label>;
  gauge(name: string, help?: string): Gauge;
  /** A column of this plugin's own. It is 0 for each new packet, and follows the packet within a thread. */
  column(): Int32Array;
  /** Declares an observer, which is off at first. While it is off, it costs nothing. */
  observer(observer: Observer): Switch;

  /** Reads the frame into the columns, with no VIP or backend. Returns false if that removed the packet. */
  parse(i: number): boolean;
  /**
   * Makes the checks that `parse` leaves to the backend: IPv4's header checksum, and that IPv6's extension
   * headers ask nothing of their receiver. Call it before you answer, unwrap or rewrite a packet. Returns
   * false if it dropped the packet.
   */
  verify(i: number): boolean;
  /** The largest IP packet that fits the MTU in this packet's tunnel to its backend. */
  innerMtu(i: number): number;
  /**
   * Writes Ethernet and IP headers to the packet's backend, then leaves `tunnelBytes` for the caller to
   * fill. Set that column in the tap that wraps, or in one before `Stage.fit - 100`. Returns where the gap
   * starts, or `NONE` if the packet had to be dropped or the column holds `NO_TUNNEL`.
   */
  wrap(i: number, protocol: number): number;
  /** Sends the IP packet bare, by the route to the destination in its header, or drops it for want of one. */
  route(i: number): void;

  /** Sends a cloned message to this plugin's `control` half. It allocates. */
  send(message: unknown): void;
  onMessage(listener: (message: unknown) => void): void;
}

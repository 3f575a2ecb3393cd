import { Header, type PacketPool } from '../../platform/dpdk/exchange.ts';
import { messageOf, pluginFault, UserError } from '../../platform/errors.ts';
import { type Log, logTo } from '../../platform/log.ts';
import type { PluginDefinition } from '../plugin.ts';
import { pluginAuthor, runAs } from '../user-code.ts';
import { createAdmission } from './admission.ts';
import type { DropReason, Generation, Pipeline } from './api.ts';
import { PacketBatch } from './batch.ts';
import { Moment, Stage } from './constants.ts';
import { type Cell, Counters } from './counters.ts';
import { createEncapsulator, type Encapsulator } from './encap.ts';
import { ActiveGeneration, emptyGeneration, type GenerationData } from './generation.ts';
import { KernelLimit } from './kernel-limit.ts';
import { LabelledCounters } from './labelled-counters.ts';
import type { FromThread, PluginSetup, TapInfo, ToThread } from './messages.ts';
import { Observers } from './observers.ts';
import { createParser, type Parser } from './parser.ts';
import { createTimer } from './profile.ts';
import { SelfTest } from './self-test.ts';
import { type Guard, PACKET_HOOKS, Taps } from './taps.ts';
import { Status, type ThreadMemory } from './thread-memory.ts';
import { createTrafficCount } from './traffic.ts';
import { createVerifier } from './verify.ts';
import { createTagger } from './vlan.ts';

export const TICK_MILLISECONDS = 10;
/** A tap that keeps throwing is logged this seldom. */
const FAULT_LOG_SECONDS = 10;
/** After the stage of any plugin's tap. */
const LAST = Number.MAX_SAFE_INTEGER;

export interface ForwarderSetup {
  readonly thread: number;
  readonly threads: number;
  readonly pool: PacketPool;
  /** A packet that is passed reaches the host's kernel. */
  readonly hasKernel: boolean;
  /** Set if it does so through a TAP interface: the frames a second that may go there. */
  readonly kernelRate?: number;
  /** VLAN tags for every outgoing frame, as on the wire. */
  readonly tags: Uint8Array;
  readonly memory: ThreadMemory;
  readonly plugins: readonly PluginSetup[];
  readonly definitions: ReadonlyMap<string, PluginDefinition>;
  /** If set, each tap adds the time that it takes. */
  readonly profile?: Float64Array;
  /** Whether a tap that throws is tried with test frames. Only a live thread has a use for the answer. */
  readonly testsItself?: boolean;
  post(message: FromThread): void;
}

/** The pipeline of one packet thread. Its owner alternates a port's exchange with `process`. */
export class Forwarder {
  readonly batch: PacketBatch;
  readonly clock = { seconds: 0, milliseconds: 0 };
  readonly observers = new Observers();
  generation = emptyGeneration();

  private readonly counters: Counters;
  private readonly labelled: LabelledCounters;
  private readonly parser: Parser;
  private readonly encapsulator: Encapsulator;
  private readonly verify: Pipeline['verify'];
  private readonly taps: Taps;
  private readonly selfTest: SelfTest;
  private readonly status: Int32Array;
  private readonly received: Cell;
  private readonly sent: Cell;
  private readonly txFull: DropReason;
  private readonly pluginError: DropReason;
  private readonly stillHeld: DropReason;
  private readonly listeners = new Map<string, ((message: unknown) => void)[]>();
  private readonly faultLoggedAt = new Map<TapInfo, number>();
  private readonly pipelines: { generation: Generation }[] = [];
  private readonly timed: ReturnType<typeof createTimer> | undefined;
  /** What the first `generation` tap to throw in this switch said. */
  private refusal: string | undefined;
  private tickedAt = 0;

  constructor(private readonly setup: ForwarderSetup) {
    const counters = new Counters(setup.memory.counters);
    this.counters = counters;
    this.labelled = new LabelledCounters(counters, (counter) => setup.post({ type: 'labels', counter }));
    this.status = setup.memory.status;
    this.received = counters.cell('core', 'counter', 'received', 'Frames from the port');
    this.sent = counters.cell('core', 'counter', 'sent', 'Frames that the port took');
    this.txFull = counters.dropReason('core', 'tx-full', 'The port would not take the frame');
    this.pluginError = counters.dropReason('core', 'plugin-error', 'A tap threw, or spoilt the packet');
    this.stillHeld = counters.dropReason('core', 'still-held', 'A plugin held it when forwarding stopped');
    const onDiscard = (row: number): void => {
      if (this.observers.active) this.observers.notify(this.status[Status.tap], row, row + 1);
    };
    const limit =
      setup.kernelRate === undefined ? undefined : new KernelLimit(setup.kernelRate, this.clock, counters);
    this.batch = new PacketBatch(setup.pool, counters, setup.threads, setup.hasKernel, onDiscard, limit);
    this.parser = createParser(this.batch, counters);
    this.encapsulator = createEncapsulator(this.batch, counters, this, setup);
    this.verify = createVerifier(this.batch, counters);
    this.timed = setup.profile && createTimer(setup.profile);
    this.selfTest = new SelfTest(this, this.status);
    this.taps = new Taps(this.guard);

    const core = this.taps.for('core');
    core.rx.tap({ name: 'parse', stage: Stage.parse }, this.parser.parseAll);
    core.classify.tap({ name: 'admit', stage: Stage.admit }, createAdmission(this.batch, counters));
    core.encap.tap({ name: 'gre', stage: LAST }, this.encapsulator.wrapAllInGre);
    if (setup.tags.length > 0)
      core.tx.tap({ name: 'vlan', stage: LAST }, createTagger(this.batch, counters, setup.tags));
    core.tx.tap({ name: 'count', stage: LAST }, createTrafficCount(this.batch, setup.memory));
    for (const plugin of setup.plugins) this.install(plugin);
    this.taps.close();
    setup.post({ type: 'ready', description: { counters: counters.declared, taps: this.taps.registered } });
  }

  /** Counts what the last exchange did, and runs the packets that it brought through the five stages. */
  process(): void {
    const { batch, clock, observers } = this;
    const { header } = batch;
    this.count();
    clock.seconds = header[Header.seconds];
    clock.milliseconds = header[Header.milliseconds];
    batch.begin(header[Header.size]);
    if (observers.active) observers.notify(Moment.arrival, 0, batch.size);

    if (((clock.milliseconds - this.tickedAt) | 0) >>> 0 >= TICK_MILLISECONDS) {
      this.tickedAt = clock.milliseconds;
      this.status[Status.heartbeat]++;
      this.taps.hooks.tick.call(clock);
    }
    this.runStages();
    if (observers.active) observers.notify(Moment.departure, 0, batch.size);
    if (this.selfTest.suspect !== 0) observers.without(this.examine);
    batch.end();
  }

  runStages(): void {
    const { batch } = this;
    const { hooks } = this.taps;
    if (batch.size > 0) {
      hooks.rx.call(batch);
      hooks.classify.call(batch);
      hooks.select.call(batch);
      hooks.encap.call(batch);
    }
    batch.rejoin();
    if (batch.size > 0) {
      hooks.tx.call(batch);
      batch.rejoin();
    }
  }

  /** The plugin whose tap is running. */
  get runningPlugin(): string | undefined {
    return this.taps.registered[this.status[Status.tap] - 1]?.plugin;
  }

  /** Takes a message from the controller, between batches. */
  receive(message: ToThread): void {
    if (message.type === 'generation') {
      this.setup.post({ type: 'switched', refusal: this.switchTo(message.data, message.isReturn) });
    } else if (message.type === 'plugin') {
      for (const listener of this.listeners.get(message.plugin) ?? []) listener(message.message);
    } else {
      this.batch.discardHeld(this.stillHeld);
    }
  }

  /** Adds the last exchange to the counters. `process` does this itself. */
  count(): void {
    const { header } = this.batch;
    const { values } = this.counters;
    this.received.add(header[Header.received]);
    this.sent.add(header[Header.sent]);
    values[this.txFull] += header[Header.refused];
    values[this.pluginError] += header[Header.invalid];
  }

  /** Returns why not, if a tap throws. No packet has then seen the new generation. */
  private switchTo(data: GenerationData, isReturn: boolean): string | undefined {
    const before = this.generation;
    if (data.number === before.number) return undefined;
    const refusal = this.enter(new ActiveGeneration(data));
    if (refusal === undefined || isReturn) this.batch.reviseHeld(this.generation);
    else if (before.number > 0) this.enter(before);
    else this.generation = before;
    return refusal;
  }

  private enter(generation: ActiveGeneration): string | undefined {
    this.generation = generation;
    for (const pipeline of this.pipelines) pipeline.generation = generation;
    this.taps.hooks.generation.call(generation);
    const { refusal } = this;
    this.refusal = undefined;
    return refusal;
  }

  private readonly examine = (): void => this.selfTest.examine();

  private readonly guard: Guard = (tap, number, fn) => {
    const { batch, status, observers } = this;
    const needsPackets = PACKET_HOOKS.some((hook) => hook === tap.hook);
    // V8 cannot see through the array, so it compiles each tap by itself. Inlined into one function, the
    // taps lose their constants, and a new kind of packet would send them all back to the interpreter.
    const callee = [this.timed?.(number, fn) ?? fn];
    return (argument) => {
      if (needsPackets && batch.size === 0) return;
      status[Status.tap] = number;
      try {
        callee[0](argument);
      } catch (error) {
        if (needsPackets && this.setup.testsItself) this.selfTest.blame(number);
        if (needsPackets) batch.dropAll(this.pluginError);
        // A plugin that missed a generation would go on reading memory that is about to be reused.
        if (tap.hook === 'generation') this.refusal ??= pluginFault(tap.plugin, error).message;
        else this.logFault(tap, error);
      }
      if (observers.active) observers.notify(number, 0, batch.size);
      status[Status.tap] = 0;
      batch.settle();
    };
  };

  private logFault(tap: TapInfo, error: unknown): void {
    const last = this.faultLoggedAt.get(tap);
    if (last !== undefined && this.clock.seconds - last < FAULT_LOG_SECONDS) return;
    this.faultLoggedAt.set(tap, this.clock.seconds);
    this.logFor(tap.plugin).error(`plugin "${tap.plugin}" threw in its ${tap.hook} tap: ${messageOf(error)}`);
  }

  private logFor(plugin: string): Log {
    const { thread, post } = this.setup;
    return logTo((level, message, fields) =>
      post({ type: 'log', level, message, fields: { plugin, thread, ...fields } }),
    );
  }

  private install({ name, options, shared }: PluginSetup): void {
    try {
      const definition = this.setup.definitions.get(name);
      if (!definition) throw new UserError('the config gave other plugins when a packet thread ran it again');
      const pipeline = this.pipelineFor(name);
      const result: unknown = runAs(pluginAuthor(name), () =>
        definition.forward?.(pipeline, options, shared),
      );
      this.labelled.checkNames(name);
      if (result instanceof Promise) {
        result.catch(() => {});
        throw new UserError('forward() is async. Make it synchronous, and do slow work in control()');
      }
    } catch (error) {
      throw pluginFault(name, error);
    }
  }

  private pipelineFor(plugin: string): Pipeline {
    const { batch, counters, taps, setup } = this;
    const declare = <Value>(what: string, make: () => Value): Value => {
      taps.checkOpen(what);
      return make();
    };
    const checked = (read: (i: number) => boolean) => (i: number) => {
      batch.checkIndex(i);
      return read(i);
    };
    const pipeline: Pipeline = {
      hooks: taps.for(plugin),
      batch,
      generation: this.generation,
      clock: this.clock,
      thread: setup.thread,
      threads: setup.threads,
      log: this.logFor(plugin),
      dropReason: (name, help) => declare('a drop reason', () => counters.dropReason(plugin, name, help)),
      counter: (name, help) => declare('a counter', () => counters.cell(plugin, 'counter', name, help)),
      labelledCounter: (name, labels, help = '') =>
        declare('a counter', () => this.labelled.declare({ plugin, name, help }, labels, pipeline.log.warn)),
      gauge: (name, help) => declare('a gauge', () => counters.cell(plugin, 'gauge', name, help)),
      column: () => declare('a column', () => batch.addPluginColumn()),
      observer: (observer) =>
        declare('an observer', () =>
          this.observers.add(observer, (error) =>
            pipeline.log.error(`plugin "${plugin}" threw in its observer: ${messageOf(error)}`),
          ),
        ),
      parse: checked(this.parser.parse),
      verify: checked(this.verify),
      innerMtu: this.encapsulator.innerMtu,
      wrap: this.encapsulator.wrap,
      route: this.encapsulator.route,
      send: (message) => setup.post({ type: 'plugin', plugin, message }),
      onMessage: (listener) => {
        const tap: TapInfo = { plugin, hook: 'message', name: plugin, stage: 0 };
        const guarded = declare('a message listener', () =>
          this.guard(tap, taps.registered.push(tap), listener),
        );
        this.listeners.set(plugin, [...(this.listeners.get(plugin) ?? []), guarded]);
      },
    };
    this.pipelines.push(pipeline);
    return pipeline;
  }
}

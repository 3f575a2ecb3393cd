import type { CounterReading } from '../core/control/api.ts';
import type { Key } from '../core/key.ts';
import { logTo } from '../platform/log.ts';
import type { ConfigInput } from '../runtime/config/define.ts';
import { formatProblem } from '../runtime/config/problems.ts';
import { type Catalogue, type Resolved, resolveConfig } from '../runtime/config/resolve.ts';
import { prepare } from '../runtime/control/prepare.ts';
import { totalsOf } from '../runtime/control/threads.ts';
import { Simulation } from '../runtime/offline/simulation.ts';
import { type AdminCall, type AdminResponse, type ConnectToAdmin, callAdmin } from './admin-call.ts';
import { Failures } from './failures.ts';
import { Lifecycle } from './lifecycle.ts';
import { type Followed, followFrames, markSent, type PacketVerdict } from './verdicts.ts';

/** A balancer in memory: the real pipeline and plugins, a clock that you move, and no root or DPDK. */
export interface Rig {
  /** Receives frames on a packet thread's queue, and returns the frames that leave. */
  send(frames: Uint8Array | readonly Uint8Array[], thread?: number): Buffer[];
  /** Like `send`, but says what became of each frame. Frames that plugins emit are left out. */
  verdicts(frames: readonly Uint8Array[], thread?: number): PacketVerdict[];
  verdict(frame: Uint8Array, thread?: number): PacketVerdict;
  /** Moves the clock on, and returns the frames that leave meanwhile. */
  advance(milliseconds: number): Buffer[];
  /** Switches to a new config, or rejects and keeps the old one. */
  reload(config: ConfigInput): Promise<void>;
  /** Resolves when the generations that plugins have asked for serve. */
  settled(): Promise<void>;
  /** A paused thread takes nothing from its rings. `advance` runs it again after `resume`. */
  pause(thread: number): void;
  resume(thread: number): void;
  /**
   * Sums over the threads, or for one: the core's by name, and a plugin's as `plugin.name`.
   * One with labels is there as its sum, and for each set of values as `plugin.name{a="x",b="y"}`.
   */
  counters(thread?: number): Record<string, number>;
  /** Counts by reason, leaving out those at 0. */
  dropped(): Record<string, number>;
  /** A service that a plugin offers. */
  find<Value>(key: Key<Value>): Value | undefined;
  /** Takes a backend out as a failed health check would, by its name or address. Resolves when that serves. */
  fail(backend: string): Promise<void>;
  restore(backend: string): Promise<void>;
  /** Sends a request to the `admin` plugin, in memory. Routes that are added in a `start` tap need `start`. */
  request(
    method: 'GET' | 'POST' | 'PUT' | 'DELETE',
    path: string,
    options?: AdminCall,
  ): Promise<AdminResponse>;
  /** Fires the controller's `forwarding` and `start` hooks. End such a rig with `shutdown`. */
  start(): Promise<void>;
  /** Fires the `drain` hook. Packets still flow. */
  drain(): Promise<void>;
  /** Ends as `maglev run` does: drains unless it has, does what `stop` does, and fires the `stop` hook. */
  shutdown(): Promise<void>;
  /** Warnings and log messages, oldest first. */
  readonly log: readonly string[];
  /** Drops held packets, and throws unless every packet is accounted for and every buffer is back. */
  stop(): void;
}

/** What the kit must be told of the built-in plugins, which it cannot import. */
export interface BuiltIns {
  readonly catalogue: Catalogue;
  /** The optional plugins that reach no other machine when they start. */
  readonly startOffline: readonly string[];
  readonly connectToAdmin: ConnectToAdmin;
}

function withLabelSets(readings: readonly CounterReading[]): CounterReading[] {
  return readings.flatMap((reading) => {
    if (!reading.labels) return reading;
    const pairs = Object.entries(reading.labels).map(([label, value]) => `${label}=${JSON.stringify(value)}`);
    return [reading, { ...reading, name: `${reading.name}{${pairs}}` }];
  });
}

/** `createRig`, for a given set of built-in plugins. */
export async function createRigWith(
  { catalogue, startOffline, connectToAdmin }: BuiltIns,
  config: ConfigInput,
  options: { shard?: string },
): Promise<Rig> {
  const failures = new Failures();
  const resolve = (data: unknown): Resolved =>
    failures.addTo(resolveConfig({ file: 'config', data }, { catalogue, ...options }));
  const log: string[] = [];
  const { control, warnings } = prepare(() => resolve(config), {
    log: logTo((_, message) => log.push(message)),
  });
  log.push(...warnings.map((warning) => formatProblem('config', warning)));
  const sent: Buffer[] = [];
  const simulation = new Simulation<Followed>(control, (frame, origin) => {
    const copy = Buffer.from(frame);
    sent.push(copy);
    markSent(origin, copy);
  });
  await simulation.start();
  const follow = followFrames(control, simulation);
  const verdicts: Rig['verdicts'] = (frames, thread = 0) => {
    const result = follow(frames, thread);
    sent.length = 0;
    return result;
  };

  const totals = (thread?: number) => {
    const readings = withLabelSets(control.threads.counters());
    return totalsOf(
      thread === undefined ? readings : readings.map((each) => ({ ...each, values: [each.values[thread]] })),
    );
  };
  const audit = (): void => {
    const { counters, dropped } = totals();
    const left = Object.values(dropped).reduce((sum, count) => sum + count, counters.sent);
    const entered = counters.received + counters.emitted;
    if (left !== entered) throw new Error(`${entered} packets entered, and ${left} left`);
    if (simulation.pool.buffersInUse > 0)
      throw new Error(`${simulation.pool.buffersInUse} buffers were not returned`);
  };
  const find = <Value>(key: Key<Value>) => control.services.get(key.name) as Value | undefined;
  const networked = catalogue.optional
    .map(({ definition }) => definition)
    .filter(({ name }) => !startOffline.includes(name));
  const lifecycle = new Lifecycle(control, networked);
  return {
    send(frames, thread = 0) {
      simulation.receive(
        (frames instanceof Uint8Array ? [frames] : frames).map((frame) => ({ frame })),
        thread,
      );
      return sent.splice(0);
    },
    verdicts,
    verdict: (frame, thread) => verdicts([frame], thread)[0],
    advance(milliseconds) {
      simulation.time += milliseconds;
      simulation.tick();
      return sent.splice(0);
    },
    async reload(next) {
      log.push(
        ...(await control.reconfigure(resolve(next))).map((warning) => formatProblem('config', warning)),
      );
    },
    settled: () => control.settled(),
    pause: (thread) => void simulation.paused.add(thread),
    resume: (thread) => void simulation.paused.delete(thread),
    counters: (thread) => totals(thread).counters,
    dropped: () => totals().dropped,
    find,
    log,
    fail: (backend) => failures.set(control, backend, true),
    restore: (backend) => failures.set(control, backend, false),
    request: (method, path, call = {}) =>
      callAdmin((token) => connectToAdmin(find, token), method, path, call),
    start: () => lifecycle.start(),
    drain: () => lifecycle.drain(),
    async shutdown() {
      await lifecycle.end(() => simulation.stop());
      audit();
    },
    stop() {
      if (lifecycle.isRunning) throw new Error('this rig was started, so end it with "await rig.shutdown()"');
      simulation.stop();
      audit();
    },
  };
}

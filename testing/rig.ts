import type { Key } from '../core/key.ts';
import { logTo } from '../platform/log.ts';
import type { ConfigInput } from '../runtime/config/define.ts';
import { formatProblem } from '../runtime/config/problems.ts';
import { type Catalogue, type Resolved, resolveConfig } from '../runtime/config/resolve.ts';
import { prepare } from '../runtime/control/prepare.ts';
import { totalsOf } from '../runtime/control/threads.ts';
import { Simulation } from '../runtime/offline/simulation.ts';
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
  /** Sums over the threads, or for one: the core's by name, and a plugin's as `plugin.name`. */
  counters(thread?: number): Record<string, number>;
  /** Counts by reason, leaving out those at 0. */
  dropped(): Record<string, number>;
  /** A service that a plugin offers. */
  find<Value>(key: Key<Value>): Value | undefined;
  /** Warnings and log messages, oldest first. */
  readonly log: readonly string[];
  /** Drops held packets, and throws unless every packet is accounted for and every buffer is back. */
  stop(): void;
}

/** `createRig`, for a given set of built-in plugins. */
export async function createRigWith(
  catalogue: Catalogue,
  config: ConfigInput,
  options: { shard?: string },
): Promise<Rig> {
  const resolve = (data: unknown): Resolved =>
    resolveConfig({ file: 'config', data }, { catalogue, ...options });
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
    const readings = control.threads.counters();
    return totalsOf(
      thread === undefined ? readings : readings.map((each) => ({ ...each, values: [each.values[thread]] })),
    );
  };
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
    find: <Value>(key: Key<Value>) => control.services.get(key.name) as Value | undefined,
    log,
    stop() {
      simulation.stop();
      const { counters, dropped } = totals();
      const left = Object.values(dropped).reduce((sum, count) => sum + count, counters.sent);
      const entered = counters.received + counters.emitted;
      if (left !== entered) throw new Error(`${entered} packets entered, and ${left} left`);
      if (simulation.pool.buffersInUse > 0)
        throw new Error(`${simulation.pool.buffersInUse} buffers were not returned`);
    },
  };
}

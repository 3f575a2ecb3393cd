import { PROFILED_TAPS } from '../../core/forward/profile.ts';
import type { Log } from '../../platform/log.ts';
import { type Threads, totalsOf } from '../control/threads.ts';

const REPORT_MILLISECONDS = 5000;

/** `maglev run --profile`: logs the time that each plugin's taps take for each received packet. */
export class Profiler {
  /** For each thread, milliseconds by tap number. */
  readonly times: readonly Float64Array[];
  private readonly timer = setInterval(() => this.report(), REPORT_MILLISECONDS).unref();
  private last = { packets: 0, byTap: new Map<string, number>() };

  constructor(
    private readonly threads: Threads,
    private readonly log: Log,
  ) {
    this.times = threads.memory.map(() => new Float64Array(new SharedArrayBuffer(8 * PROFILED_TAPS)));
  }

  stop(): void {
    clearInterval(this.timer);
    this.report();
  }

  /** Covers the time since the last report, so that the first one holds the warm-up. */
  private report(): void {
    const { received = 0 } = totalsOf(this.threads.counters()).counters;
    const packets = received - this.last.packets;
    const byTap = new Map<string, number>();
    this.threads.descriptions.forEach(({ taps }, thread) => {
      taps.forEach(({ plugin, name }, index) => {
        const key = plugin === 'core' ? `core.${name}` : plugin;
        byTap.set(key, (byTap.get(key) ?? 0) + (this.times[thread][index + 1] ?? 0));
      });
    });
    const costs = [...byTap].map(([key, total]) => {
      const nanoseconds = (1e6 * (total - (this.last.byTap.get(key) ?? 0))) / packets;
      return [key, Math.max(0, Math.round(10 * nanoseconds) / 10)] as const;
    });
    this.last = { packets: received, byTap };
    if (packets === 0) return;
    this.log.info('profile', {
      packets,
      nanosecondsPerPacket: Object.fromEntries(costs.sort((a, b) => b[1] - a[1])),
    });
  }
}

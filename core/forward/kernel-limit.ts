import type { Clock, DropReason } from './api.ts';
import { type Counters, MAX_COUNTERS } from './counters.ts';

const BURST_SECONDS = 0.1;
const LEAST_BURST = 16;

/**
 * Bounds the frames that a thread copies to a TAP interface. Each reason for passing one has its own token
 * bucket, so a flood of IP packets leaves room for ARP.
 */
export class KernelLimit {
  readonly exceeded: DropReason;
  private readonly burst: number;
  private readonly tokens = new Float64Array(MAX_COUNTERS);
  private readonly filledAt = new Int32Array(MAX_COUNTERS);

  constructor(
    private readonly perSecond: number,
    private readonly clock: Clock,
    counters: Counters,
  ) {
    this.exceeded = counters.dropReason(
      'core',
      'tap-rate',
      "Meant for the kernel, and past the TAP interface's rate",
    );
    this.burst = Math.max(LEAST_BURST, perSecond * BURST_SECONDS);
    this.tokens.fill(this.burst);
  }

  admits(reason: DropReason): boolean {
    const now = this.clock.milliseconds;
    const elapsed = (now - this.filledAt[reason]) >>> 0;
    const tokens = Math.min(this.burst, this.tokens[reason] + (elapsed * this.perSecond) / 1000);
    this.filledAt[reason] = now;
    this.tokens[reason] = tokens < 1 ? tokens : tokens - 1;
    return tokens >= 1;
  }
}

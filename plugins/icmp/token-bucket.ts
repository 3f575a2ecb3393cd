import type { Clock } from 'maglev-lb';

export interface Limit {
  /** Tokens a second. */
  readonly rate: number;
  readonly burst: number;
}

/** Amounts are in thousandths of a token, so that a millisecond adds a whole number of them. */
const TOKEN = 1000;

export class TokenBucket {
  private rate = 0;
  private capacity = 0;
  /** What is missing from a full bucket. */
  private spent = 0;
  private filledAt = 0;

  constructor(private readonly clock: Clock) {}

  setLimit({ rate, burst }: Limit): void {
    this.rate = rate;
    this.capacity = rate === 0 ? 0 : burst * TOKEN;
    this.spent = Math.min(this.spent, this.capacity);
  }

  take(): boolean {
    const now = this.clock.milliseconds;
    this.spent = Math.max(0, this.spent - ((now - this.filledAt) >>> 0) * this.rate);
    this.filledAt = now;
    if (this.spent + TOKEN > this.capacity) return false;
    this.spent += TOKEN;
    return true;
  }
}

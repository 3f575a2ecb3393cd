// When each check runs, and what its results add up to. It has no timer and no socket.

/** Times are in milliseconds. */
export interface Timing {
  readonly interval: number;
  readonly timeout: number;
  readonly jitter: number;
  readonly rise: number;
  readonly fall: number;
}

export interface Timed {
  readonly check: Timing;
}

/** A target with its state. */
export interface Probe<Target extends Timed> {
  target: Target;
  /** Undefined until the first result. */
  up: boolean | undefined;
  /** Results in a row that disagree with `up`. */
  streak: number;
  /** Runs in a row that gave no result. */
  skips: number;
  startedAt: number;
  /** When `up` last changed, when its latest failed run began, and when the first pass after that ended. */
  changedAt: number;
  failedAt: number;
  passingSince: number;
  /** The tick of its next start, or of its deadline while it runs. */
  tick: number;
}

export interface Surroundings {
  now(): number;
  /** From 0 up to 1. */
  random(): number;
  /** The most runs at once. */
  concurrency(): number;
}

export const TICK_MILLISECONDS = 10;
/** A path that works again may first need its next hop, for which a kernel asks once a second. */
export const SETTLING_MILLISECONDS = 2000;
/** A run that gave no result is tried again this soon. */
const RETRY_MILLISECONDS = 250;
const MOST_SKIPS = 3;

/** Its `up` is then out of date. That still decides where flows go, but is not shown. */
export function cannotRun({ skips }: Probe<Timed>): boolean {
  return skips >= MOST_SKIPS;
}

export class Scheduler<Target extends Timed> {
  readonly probes = new Map<string, Probe<Target>>();
  private readonly running = new Set<Probe<Target>>();
  /** Due, and waiting their turn. Those with no result yet go first. */
  private readonly unproven = new Set<Probe<Target>>();
  private readonly due = new Set<Probe<Target>>();
  private readonly wheel = new Map<number, Set<Probe<Target>>>();
  private tick: number;
  private settledAt = -Infinity;

  constructor(private readonly surroundings: Surroundings) {
    this.tick = Math.floor(surroundings.now() / TICK_MILLISECONDS);
  }

  /** Replaces the targets. A known key keeps its state and its turn. Returns the runs to abandon. */
  setTargets(targets: ReadonlyMap<string, Target>): Probe<Target>[] {
    const abandoned: Probe<Target>[] = [];
    for (const [key, probe] of this.probes) {
      if (targets.has(key)) continue;
      this.probes.delete(key);
      this.unproven.delete(probe);
      this.due.delete(probe);
      this.unschedule(probe);
      if (this.running.delete(probe)) abandoned.push(probe);
    }
    for (const [key, target] of targets) {
      const known = this.probes.get(key);
      if (known) {
        known.target = target;
        continue;
      }
      const times = { startedAt: 0, changedAt: 0, failedAt: 0, passingSince: 0 };
      const probe = { target, up: undefined, streak: 0, skips: 0, tick: 0, ...times };
      this.probes.set(key, probe);
      this.unproven.add(probe);
    }
    return abandoned;
  }

  /** This host's link is back. A run that starts before it has settled takes no backend down. */
  resume(): void {
    this.settledAt = this.surroundings.now() + SETTLING_MILLISECONDS;
  }

  /** Catches up with the clock. Returns the runs that are out of time, each of which needs its `finish`. */
  advance(): Probe<Target>[] {
    const late: Probe<Target>[] = [];
    const now = Math.floor(this.surroundings.now() / TICK_MILLISECONDS);
    while (this.tick < now) {
      for (const probe of this.wheel.get(++this.tick) ?? []) {
        if (this.running.has(probe)) late.push(probe);
        else (probe.up === undefined ? this.unproven : this.due).add(probe);
      }
      this.wheel.delete(this.tick);
    }
    return late;
  }

  /** Takes up to `most` probes that should run now. */
  start(most: number): Probe<Target>[] {
    const room = Math.min(most, this.surroundings.concurrency() - this.running.size);
    const started: Probe<Target>[] = [];
    for (const queue of [this.unproven, this.due]) {
      for (const probe of queue) {
        if (started.length >= room) return started;
        queue.delete(probe);
        this.running.add(probe);
        probe.startedAt = this.surroundings.now();
        this.schedule(probe, probe.startedAt + probe.target.check.timeout);
        started.push(probe);
      }
    }
    return started;
  }

  /** Ends a run that has been cut short, and counts for nothing. */
  abandon(probe: Probe<Target>): void {
    if (!this.running.delete(probe)) return;
    this.unschedule(probe);
    this.retry(probe);
  }

  /** Ends a run, with undefined if it says nothing of the backend. Returns whether `up` has changed. */
  finish(probe: Probe<Target>, passed: boolean | undefined): boolean {
    if (!this.running.delete(probe)) return false;
    this.unschedule(probe);
    const { interval, jitter, rise, fall } = probe.target.check;
    probe.skips = passed === undefined ? probe.skips + 1 : 0;
    if (passed === undefined) {
      this.retry(probe);
      return false;
    }
    const isFirst = probe.up === undefined;
    const random = this.surroundings.random();
    // The first runs all start together, so the second ones are spread over a whole interval.
    this.schedule(
      probe,
      probe.startedAt + interval + (isFirst ? interval * (random - 0.5) : jitter * (2 * random - 1)),
    );

    if (!passed) probe.failedAt = probe.startedAt;
    else if (!probe.up && probe.streak === 0) probe.passingSince = this.surroundings.now();
    probe.streak = passed === probe.up ? 0 : probe.streak + 1;
    if (!isFirst && probe.streak < (passed ? rise : fall)) return false;
    if (probe.up && probe.startedAt < this.settledAt) return false;
    probe.up = passed;
    probe.changedAt = this.surroundings.now();
    probe.streak = 0;
    return true;
  }

  private retry(probe: Probe<Target>): void {
    this.schedule(probe, this.surroundings.now() + Math.min(probe.target.check.interval, RETRY_MILLISECONDS));
  }

  private schedule(probe: Probe<Target>, time: number): void {
    probe.tick = Math.max(this.tick + 1, Math.ceil(time / TICK_MILLISECONDS));
    this.wheel.set(probe.tick, (this.wheel.get(probe.tick) ?? new Set()).add(probe));
  }

  private unschedule(probe: Probe<Target>): void {
    this.wheel.get(probe.tick)?.delete(probe);
  }
}

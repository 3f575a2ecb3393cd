// Drives the scheduler by a timer, and runs the checks that it calls for.
import { readFileSync } from 'node:fs';
import { type Outcome, Run } from './run.ts';
import { cannotRun, type Probe, Scheduler, TICK_MILLISECONDS } from './scheduler.ts';
import type { Target } from './targets.ts';
import type { TunnelSockets } from './tunnel-sockets.ts';

/** Starts in one turn of the event loop. Replies are read between turns, so a busy thread starts fewer. */
const STARTS_A_TURN = 32;
/** The clock gains no more than this in one tick, so that a stall of this thread times no backend out. */
const LONGEST_STEP = 50;

export interface MonitorHost {
  concurrency(): number;
  /** The way into the tunnel for a target that has a VIP. */
  socketsFor(target: Target): TunnelSockets;
  /** `changed` says that the probe has gone up or down, or that it has ceased or begun to run. */
  onOutcome(probe: Probe<Target>, outcome: Outcome, changed: boolean): void;
}

/** Half of the descriptors that the process may open, so that BGP and the admin server keep theirs. */
function socketAllowance(): number {
  const limit = /^Max open files\s+(\d+)/m.exec(readFileSync('/proc/self/limits', 'utf8'))?.[1];
  return Math.floor(Number(limit ?? Infinity) / 2);
}

export class Monitor {
  private readonly scheduler: Scheduler<Target>;
  private readonly runs = new Map<Probe<Target>, Run>();
  private allowance: number | undefined;
  private time = 0;
  private tickedAt = 0;
  private isOn = false;
  private timer: NodeJS.Timeout | undefined;
  private nextTurn: NodeJS.Immediate | undefined;

  constructor(private readonly host: MonitorHost) {
    this.scheduler = new Scheduler({
      now: () => this.now(),
      random: Math.random,
      concurrency: () => {
        this.allowance ??= socketAllowance();
        return Math.min(host.concurrency(), this.allowance);
      },
    });
  }

  get probes(): ReadonlyMap<string, Probe<Target>> {
    return this.scheduler.probes;
  }

  /** The clock of the probes' times. */
  now(): number {
    return this.time + Math.min(performance.now() - this.tickedAt, LONGEST_STEP);
  }

  setTargets(targets: ReadonlyMap<string, Target>): void {
    for (const probe of this.scheduler.setTargets(targets)) this.abandon(probe);
    this.setOn(this.isOn);
  }

  /** While it is off, nothing is sent and every state stands. */
  setOn(isOn: boolean): void {
    const hasRun = this.time > 0;
    if (isOn && !this.isOn && hasRun) this.scheduler.resume();
    this.isOn = isOn;
    if (isOn && this.probes.size > 0) {
      this.timer ??= setInterval(this.tick, TICK_MILLISECONDS);
      return;
    }
    clearInterval(this.timer);
    clearImmediate(this.nextTurn);
    this.timer = this.nextTurn = undefined;
    for (const probe of [...this.runs.keys()]) this.abandon(probe);
  }

  private abandon(probe: Probe<Target>): void {
    const run = this.runs.get(probe);
    this.runs.delete(probe);
    this.scheduler.abandon(probe);
    run?.end({ passed: undefined, reason: 'abandoned' });
  }

  private readonly tick = (): void => {
    const now = performance.now();
    this.time += Math.min(now - this.tickedAt, LONGEST_STEP);
    this.tickedAt = now;
    for (const probe of this.scheduler.advance())
      this.runs
        .get(probe)
        ?.end({ passed: false, reason: `timed out after ${probe.target.check.timeout} ms` });
    if (!this.nextTurn) this.startSome();
  };

  private readonly startSome = (): void => {
    const probes = this.scheduler.start(STARTS_A_TURN);
    this.nextTurn = probes.length === STARTS_A_TURN ? setImmediate(this.startSome) : undefined;
    for (const probe of probes) {
      const { target } = probe;
      const run = new Run(target, target.vip && this.host.socketsFor(target), (outcome) => {
        if (!this.runs.delete(probe)) return;
        const couldNotRun = cannotRun(probe);
        const changed = this.scheduler.finish(probe, outcome.passed);
        this.host.onOutcome(probe, outcome, changed || cannotRun(probe) !== couldNotRun);
      });
      this.runs.set(probe, run);
      run.start();
    }
  };
}

import { Status } from '../../core/forward/thread-memory.ts';
import { UserError } from '../../platform/errors.ts';
import type { Threads } from '../control/threads.ts';

export const WATCH_MILLISECONDS = 100;
// Silence is counted in looks and not in time, so that a pause of the whole process is not taken for a hang.
const LOOKS_TO_STALL = 6;
const LOOKS_TO_HANG = 30;
/** A thread that starts must first evaluate the config. */
const LOOKS_TO_START = 300;

/** Watches the packet threads' heartbeats. */
export class Watchdog {
  private readonly beats: number[];
  private readonly silence: number[];
  private readonly startSilence: number[];

  constructor(private readonly threads: Pick<Threads, 'memory' | 'descriptions'>) {
    this.beats = threads.memory.map(() => 0);
    this.silence = threads.memory.map(() => 0);
    this.startSilence = threads.memory.map(() => 0);
  }

  /** Call it every `WATCH_MILLISECONDS`. A stalled thread may yet come back; a hung one is given up. */
  look(): { readonly state: 'alive' } | { readonly state: 'stalled' | 'hung'; readonly error: UserError } {
    this.threads.memory.forEach(({ status }, thread) => {
      const beat = Atomics.load(status, Status.heartbeat);
      this.silence[thread] = beat === this.beats[thread] ? this.silence[thread] + 1 : 0;
      this.beats[thread] = beat;
    });
    const longest = Math.max(...this.silence);
    if (longest < LOOKS_TO_STALL) return { state: 'alive' };
    const state = longest < LOOKS_TO_HANG ? 'stalled' : 'hung';
    const thread = this.silence.indexOf(longest);
    return { state, error: new UserError(`packet thread ${thread} has ${state} ${this.whereIs(thread)}`) };
  }

  /** Names a tap that lets no packet through. */
  brokenTap(): string | undefined {
    const thread = this.threads.memory.findIndex(
      ({ status }) => Atomics.load(status, Status.brokenTap) !== 0,
    );
    return thread < 0
      ? undefined
      : `every batch ends with an error ${this.whereIs(thread, Status.brokenTap)}`;
  }

  /** In place of `look` until the first generation serves. A thread that only waits for that is not hung. */
  lookAtStart(): UserError | undefined {
    const { memory, descriptions } = this.threads;
    for (const [thread, { status }] of memory.entries()) {
      const isReady = descriptions[thread] !== undefined;
      const isWaiting = isReady && Atomics.load(status, Status.tap) === 0;
      this.startSilence[thread] = isWaiting ? 0 : this.startSilence[thread] + 1;
      if (this.startSilence[thread] < LOOKS_TO_START) continue;
      const where = isReady ? this.whereIs(thread) : "in the config's own code, or in a plugin's forward()";
      return new UserError(`packet thread ${thread} has hung ${where}`);
    }
    return undefined;
  }

  private whereIs(thread: number, word = Status.tap): string {
    const number = Atomics.load(this.threads.memory[thread].status, word);
    const tap = this.threads.descriptions[thread]?.taps[number - 1];
    return tap ? `in the ${tap.hook} tap of the plugin "${tap.plugin}"` : 'outside any plugin';
  }
}

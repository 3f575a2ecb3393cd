export interface Clock {
  /** Milliseconds. It never steps. */
  now(): number;
  /** Calls `action` once, and returns a function that cancels the call. */
  after(milliseconds: number, action: () => void): () => void;
  /** From 0 up to 1, for jitter. */
  random(): number;
}

export const systemClock: Clock = {
  now: () => performance.now(),
  random: Math.random,
  after(milliseconds, action) {
    // After a stall, Node runs timers before it reads sockets. The detour through setImmediate lets the
    // packets that arrived meanwhile count, so that our own delay is not taken for the peer's silence.
    let immediate: NodeJS.Immediate | undefined;
    const timeout = setTimeout(() => {
      immediate = setImmediate(action);
    }, milliseconds);
    return () => {
      clearTimeout(timeout);
      clearImmediate(immediate);
    };
  },
};

/** Holds at most one future action. */
export class Timer {
  readonly #clock: Clock;
  #cancel: (() => void) | undefined;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  set(milliseconds: number, action: () => void): void {
    this.clear();
    this.#cancel = this.#clock.after(milliseconds, action);
  }

  clear(): void {
    this.#cancel?.();
    this.#cancel = undefined;
  }
}

/** A factor from 0.75 to 1, which both BGP and BFD ask for on their periodic timers. */
export function jitter(clock: Clock): number {
  return 0.75 + 0.25 * clock.random();
}

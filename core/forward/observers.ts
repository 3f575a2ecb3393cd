import type { Observer, Switch } from './api.ts';

/** The observers of one packet thread. */
export class Observers {
  /** Whether any is on. Callers test it first, so that idle observers cost no call. */
  active = false;
  private readonly all: { readonly observer: Observer; on: boolean; onFault(error: unknown): void }[] = [];

  add(observer: Observer, onFault: (error: unknown) => void): Switch {
    const entry = { observer, on: false, onFault };
    this.all.push(entry);
    return (on) => this.turn(entry, on);
  }

  notify(tap: number, first: number, end: number): void {
    for (let o = 0; o < this.all.length; o++) {
      const entry = this.all[o];
      try {
        if (entry.on) entry.observer(tap, first, end);
      } catch (error) {
        // Looking at packets must never cost one.
        this.turn(entry, false);
        entry.onFault(error);
      }
    }
  }

  /** Runs an action that no observer sees. */
  without(action: () => void): void {
    this.active = false;
    action();
    this.update();
  }

  private turn(entry: { on: boolean }, on: boolean): void {
    entry.on = on;
    this.update();
  }

  private update(): void {
    this.active = false;
    for (let o = 0; o < this.all.length; o++) this.active ||= this.all[o].on;
  }
}

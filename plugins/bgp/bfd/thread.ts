// Runs BFD on a thread of its own. Reading a large config holds the main thread for longer than a router
// waits, and a reload of the whole cluster would then take every balancer's routes at once.
import { Worker } from 'node:worker_threads';
import { PULSE_INTERVAL } from './pulse.ts';
import type { BfdChange, BfdSettings } from './session.ts';
import type { BfdLink, BfdPath } from './transport.ts';

export type BfdRequest =
  | { readonly type: 'open'; readonly id: number; readonly path: BfdPath; readonly settings: BfdSettings }
  | { readonly type: 'configure'; readonly id: number; readonly settings: BfdSettings }
  | { readonly type: 'close'; readonly id: number }
  | { readonly type: 'pulse' }
  | { readonly type: 'stop' };

export type BfdReport =
  | { readonly type: 'changed'; readonly id: number; readonly change: BfdChange }
  | { readonly type: 'broken'; readonly id: number; readonly why: string };

/** Neither is called after the link is closed. */
export interface BfdEvents {
  changed(change: BfdChange): void;
  /** The session could not start, or is gone. */
  broken(why: string): void;
}

/** The main thread's handle. The thread starts with the first session. */
export class BfdThread {
  readonly #events = new Map<number, BfdEvents>();
  #worker: Worker | undefined;
  #lastId = 0;

  open(path: BfdPath, settings: BfdSettings, events: BfdEvents): BfdLink {
    const id = ++this.#lastId;
    this.#worker ??= this.#start();
    this.#events.set(id, events);
    this.#post({ type: 'open', id, path, settings });
    return {
      configure: (changed) => this.#post({ type: 'configure', id, settings: changed }),
      close: () => {
        if (this.#events.delete(id)) this.#post({ type: 'close', id });
      },
    };
  }

  /** Resolves when the thread has done what was asked of it, and has ended. */
  async stop(): Promise<void> {
    const worker = this.#worker;
    this.#post({ type: 'stop' });
    if (worker) await new Promise((resolve) => worker.once('exit', resolve));
  }

  #post(request: BfdRequest): void {
    this.#worker?.postMessage(request);
  }

  #start(): Worker {
    const pulse = setInterval(() => this.#post({ type: 'pulse' }), PULSE_INTERVAL);
    // The build puts thread-main.ts beside the bundle, under this name.
    return new Worker(new URL('./bfd-thread.js', import.meta.url))
      .on('message', (report: BfdReport) => {
        if (report.type === 'changed') this.#events.get(report.id)?.changed(report.change);
        else this.#break(report.id, report.why);
      })
      .on('exit', () => clearInterval(pulse))
      .on('error', (error) => {
        this.#worker = undefined;
        for (const id of [...this.#events.keys()]) this.#break(id, `its thread ended: ${error.message}`);
      });
  }

  #break(id: number, why: string): void {
    const events = this.#events.get(id);
    this.#events.delete(id);
    events?.broken(why);
  }
}

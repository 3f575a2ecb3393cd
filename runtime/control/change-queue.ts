// The order in which a running balancer takes reloads and pushes.
import { limits } from '../../core/config/limits.ts';
import { showBytes } from '../../core/control/shared-memory.ts';
import type { ConfigOutcome } from '../services.ts';

type Work = () => Promise<ConfigOutcome>;

interface Change {
  readonly work: Work;
  /** The size of a push's text. A reload has none. */
  readonly bytes: number | undefined;
  readonly outcome: Promise<ConfigOutcome>;
  readonly settle: (outcome: ConfigOutcome | Promise<ConfigOutcome>) => void;
}

function isReload(change: Change | undefined): change is Change {
  return change !== undefined && change.bytes === undefined;
}

/** The outcome of a push that was never read. */
export function notTaken(message: string): ConfigOutcome & { accepted: false } {
  return { accepted: false, message, problems: [{ path: [], message }] };
}

/**
 * Runs one change at a time, in the order of the calls. Reloads that wait next to each other are one reload.
 * Those with a push between them stay apart, since a reload undoes the push before it.
 */
export class ChangeQueue {
  private readonly waiting: Change[] = [];
  private isRunning = false;

  reload(work: Work): Promise<ConfigOutcome> {
    const last = this.waiting.at(-1);
    return (isReload(last) ? last : this.add(work, undefined)).outcome;
  }

  /** The signal withdraws the push for as long as it waits. */
  push(work: Work, bytes: number, signal: AbortSignal | undefined): Promise<ConfigOutcome> {
    const withdrawn = notTaken('the push was withdrawn before its turn');
    if (signal?.aborted) return Promise.resolve(withdrawn);
    const change = this.add(work, bytes);
    const withdraw = (): void => {
      if (this.remove(change)) change.settle(withdrawn);
    };
    signal?.addEventListener('abort', withdraw);
    return change.outcome.finally(() => signal?.removeEventListener('abort', withdraw));
  }

  /** The limit that one more push of this size would pass, if any. */
  limitPassedBy(bytes: number): string | undefined {
    const sizes = this.waiting.flatMap((change) => change.bytes ?? []);
    if (sizes.length >= limits.waitingPushes) return `${limits.waitingPushes} waiting pushes`;
    const total = sizes.reduce((sum, size) => sum + size, bytes);
    // A text that is too large by itself must hear that, and not be told to try again.
    if (sizes.length === 0 || total <= limits.waitingPushBytes) return undefined;
    return `${showBytes(limits.waitingPushBytes)} of waiting pushes`;
  }

  private add(work: Work, bytes: number | undefined): Change {
    let settle!: Change['settle'];
    const outcome = new Promise<ConfigOutcome>((resolve) => {
      settle = resolve;
    });
    const change = { work, bytes, outcome, settle };
    this.waiting.push(change);
    if (!this.isRunning) void this.run();
    return change;
  }

  private remove(change: Change): boolean {
    const { waiting } = this;
    const at = waiting.indexOf(change);
    if (at < 0) return false;
    waiting.splice(at, 1);
    if (isReload(waiting[at - 1]) && isReload(waiting[at])) {
      waiting.splice(at, 1)[0].settle(waiting[at - 1].outcome);
    }
    return true;
  }

  private async run(): Promise<void> {
    this.isRunning = true;
    for (let change = this.waiting.shift(); change; change = this.waiting.shift()) {
      change.settle(change.work());
      await Promise.allSettled([change.outcome]);
    }
    this.isRunning = false;
  }
}

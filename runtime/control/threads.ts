import type { Controller, CounterReading } from '../../core/control/api.ts';
import type { CounterInfo } from '../../core/forward/counters.ts';
import type { GenerationData } from '../../core/forward/generation.ts';
import type { FromThread, ThreadDescription, ToThread } from '../../core/forward/messages.ts';
import { PACKET_HOOKS } from '../../core/forward/taps.ts';
import { createThreadMemory, type ThreadMemory } from '../../core/forward/thread-memory.ts';
import { pluginAuthor, runAs } from '../../core/user-code.ts';
import { pluginFault, UserError } from '../../platform/errors.ts';
import type { Log } from '../../platform/log.ts';

type Listener = (message: unknown, thread: number) => void;

/** The controller's view of the packet threads, be they workers or pipelines in this thread. */
export class Threads {
  readonly memory: readonly ThreadMemory[];
  readonly descriptions: ThreadDescription[] = [];
  /** Delivers a message to one thread. Whoever runs the threads sets it. */
  deliver: (thread: number, message: ToThread) => void = () => {};

  private readonly listeners = new Map<string, Listener[]>();
  /** By thread: each set of values of the counters with labels. */
  private readonly labelled: CounterInfo[][];
  private serving: GenerationData | undefined;
  /** `refusals` has an entry for each thread that has answered. */
  private waiter:
    | { refusals: (string | undefined)[]; resolve(refusal?: string): void; reject(error: Error): void }
    | undefined;
  private failure: Error | undefined;

  constructor(
    readonly count: number,
    private readonly log: Log,
  ) {
    this.memory = Array.from({ length: count }, createThreadMemory);
    this.labelled = this.memory.map(() => []);
  }

  listen(plugin: string, listener: Listener): void {
    this.listeners.set(plugin, [...(this.listeners.get(plugin) ?? []), listener]);
  }

  broadcast(message: ToThread): void {
    for (let thread = 0; thread < this.count; thread++) this.deliver(thread, message);
  }

  /** Resolves when every thread has left the generation before. If one refuses, all go back to that. */
  async switchTo(data: GenerationData): Promise<void> {
    const refusal = await this.offer(data, false);
    if (refusal === undefined) {
      this.serving = data;
      return;
    }
    if (this.serving) await this.offer(this.serving, true);
    throw new UserError(refusal);
  }

  private offer(data: GenerationData, isReturn: boolean): Promise<string | undefined> {
    return new Promise((resolve, reject) => {
      if (this.failure) return reject(this.failure);
      this.waiter = { refusals: [], resolve, reject };
      this.broadcast({ type: 'generation', data, isReturn });
    });
  }

  /** A thread has ended, and will switch no more. */
  fail(error: Error): void {
    this.failure ??= error;
    this.waiter?.reject(error);
  }

  receive(thread: number, message: FromThread): void {
    if (message.type === 'ready') {
      this.descriptions[thread] = message.description;
    } else if (message.type === 'labels') {
      this.labelled[thread].push(message.counter);
    } else if (message.type === 'log') {
      this.log[message.level](message.message, message.fields);
    } else if (message.type === 'plugin') {
      for (const listener of this.listeners.get(message.plugin) ?? []) {
        try {
          runAs(pluginAuthor(message.plugin), () => listener(message.message, thread));
        } catch (error) {
          this.log.error(pluginFault(message.plugin, error).message);
        }
      }
    } else if (message.type === 'switched' && this.waiter?.refusals.push(message.refusal) === this.count) {
      this.waiter.resolve(this.waiter.refusals.find((refusal) => refusal !== undefined));
    }
  }

  stages(): ReturnType<Controller['stages']> {
    const all = this.descriptions.flatMap(({ taps }) => taps).sort((a, b) => a.stage - b.stage);
    return PACKET_HOOKS.map((stage) => {
      const taps = all.filter(({ hook }) => hook === stage);
      const distinct = new Map(taps.map(({ plugin, name }) => [name, { plugin, name }]));
      return { stage, taps: [...distinct.values()] };
    });
  }

  /** Matches counters by name, since a plugin may declare some on one thread alone. */
  counters(): CounterReading[] {
    const readings = new Map<string, CounterReading & { values: number[] }>();
    this.descriptions.forEach(({ counters }, thread) => {
      for (const { index, ...info } of [...counters, ...this.labelled[thread]]) {
        const key = `${info.kind} ${info.kind === 'drop' ? '' : info.plugin} ${info.name} ${JSON.stringify(info.labels)}`;
        const reading = readings.get(key) ?? { ...info, values: new Array<number>(this.count).fill(0) };
        reading.values[thread] = this.memory[thread].counters[index];
        readings.set(key, reading);
      }
    });
    return [...readings.values()];
  }

  traffic(kind: 'vip' | 'backend', id: number): { packets: number; bytes: number } {
    const sum = (at: number): number =>
      this.memory.reduce((total, each) => total + each[`${kind}Traffic`][at], 0);
    return { packets: sum(2 * id), bytes: sum(2 * id + 1) };
  }

  clearTraffic(kind: 'vip' | 'backend', id: number): void {
    for (const each of this.memory) each[`${kind}Traffic`].fill(0, 2 * id, 2 * id + 2);
  }
}

export interface Totals {
  /** The core's by their name, and a plugin's as `plugin.name`. One with labels is summed over them. */
  readonly counters: Record<string, number>;
  /** By reason, leaving out those at 0. */
  readonly dropped: Record<string, number>;
}

export function totalsOf(readings: readonly CounterReading[]): Totals {
  const totals: Totals = { counters: {}, dropped: {} };
  for (const { plugin, name, kind, values, labels } of readings) {
    const sum = values.reduce((a, b) => a + b, 0);
    const key = plugin === 'core' ? name : `${plugin}.${name}`;
    if (labels) totals.counters[key] = (totals.counters[key] ?? 0) + sum;
    else if (kind !== 'drop') totals.counters[key] = sum;
    else if (sum > 0) totals.dropped[name] = sum;
  }
  return totals;
}

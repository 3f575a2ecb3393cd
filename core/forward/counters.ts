import { UserError } from '../../platform/errors.ts';
import type { DropReason } from './api.ts';

export const MAX_COUNTERS = 1024;

export interface CounterInfo {
  readonly plugin: string;
  readonly name: string;
  readonly help: string;
  readonly kind: 'counter' | 'gauge' | 'drop';
  /** Set for one set of values of a counter with labels. */
  readonly labels?: Readonly<Record<string, string>>;
  /** Its place among the thread's values. */
  readonly index: number;
}

export function checkCounterName(name: string): void {
  if (typeof name !== 'string' || !/^[a-zA-Z][\w-]{0,63}$/.test(name)) {
    throw new UserError(`${JSON.stringify(name)} cannot name a counter. Use letters, digits and hyphens`);
  }
}

export class Cell {
  constructor(
    private readonly values: Float64Array,
    private readonly index: number,
  ) {}

  add(amount: number): void {
    this.values[this.index] += amount;
  }

  set(value: number): void {
    this.values[this.index] = value;
  }
}

/** One packet thread's counters. The values are in shared memory, which the controller reads as it likes. */
export class Counters {
  readonly declared: CounterInfo[] = [];
  /** By index: 1 for a drop reason. */
  readonly isDropReason = new Uint8Array(MAX_COUNTERS);

  constructor(readonly values: Float64Array) {}

  cell(plugin: string, kind: 'counter' | 'gauge', name: string, help = ''): Cell {
    return new Cell(this.values, this.declare(plugin, kind, name, help));
  }

  dropReason(plugin: string, name: string, help = ''): DropReason {
    return this.declare(plugin, 'drop', name, help) as DropReason;
  }

  private declare(plugin: string, kind: CounterInfo['kind'], name: string, help: string): number {
    checkCounterName(name);
    const same = this.declared.find(
      (other) => other.name === name && other.kind === kind && (kind === 'drop' || other.plugin === plugin),
    );
    if (same) return same.index;
    // Index 0 is left out, so that no drop reason is 0.
    const index = this.declared.length + 1;
    if (index === MAX_COUNTERS) throw new UserError(`a packet thread has room for ${index - 1} counters`);
    this.declared.push({ plugin, kind, name, help, index });
    this.isDropReason[index] = Number(kind === 'drop');
    return index;
  }
}

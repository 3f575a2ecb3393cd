// Turns counters into rates, and rates into short text.

import { view } from './view.ts';

/** A search or a drain asks out of turn, and a rate over so short a time would jump. */
const SHORTEST_SECONDS = 0.5;

/** The rates of named counters between one sample and the next. */
export class Rates {
  private before = new Map<string, number>();
  private now = new Map<string, number>();
  private time = 0;
  private elapsed = 0;

  /** `seconds` is by the balancer's clock, so a slow answer does not skew a rate. False if it is too soon. */
  sample(seconds: number, counts: Iterable<readonly [string, number]>): boolean {
    if (this.now.size > 0 && Math.abs(seconds - this.time) < SHORTEST_SECONDS) return false;
    this.elapsed = seconds - this.time;
    this.time = seconds;
    this.before = this.now;
    this.now = new Map(counts);
    return true;
  }

  /** Undefined until there are two samples from one run of the balancer, and while it gives none. */
  of(name: string): number | undefined {
    const change = (this.now.get(name) ?? Number.NaN) - (this.before.get(name) ?? Number.NaN);
    return change >= 0 && this.elapsed > 0 && !view.failure ? change / this.elapsed : undefined;
  }
}

/** Such as `1.25 M`. */
export function short(value: number | undefined): string {
  if (value === undefined) return '–';
  const rounded = value < 10 ? Number(value.toFixed(1)) : Number(value.toPrecision(3));
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, rounded)) / 3));
  return `${Number((rounded / 1000 ** power).toPrecision(3))}${['', ' k', ' M', ' G', ' T'][power]}`;
}

export function grouped(count: number): string {
  return count.toLocaleString('en');
}

export function duration(seconds: number): string {
  const units = [
    [86_400, 'd'],
    [3600, 'h'],
    [60, 'min'],
  ] as const;
  const [length, unit] = units.find(([each]) => seconds >= 2 * each) ?? [1, 's'];
  return `${Math.floor(seconds / length)} ${unit}`;
}

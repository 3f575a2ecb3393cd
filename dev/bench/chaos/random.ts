import { hashBytes } from '../../../core/flow-hash.ts';

/** The same seed gives the same choices. */
export class Random {
  private draws = 0;

  constructor(private readonly seed: number) {}

  below(limit: number): number {
    return hashBytes(Buffer.from(String(this.draws++)), this.seed) % limit;
  }

  pick<Item>(items: readonly Item[]): Item {
    return items[this.below(items.length)];
  }

  shuffled<Item>(items: readonly Item[]): Item[] {
    const left = [...items];
    return items.map(() => left.splice(this.below(left.length), 1)[0]);
  }
}
